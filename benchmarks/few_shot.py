"""A conv net trained through the mixture head, against a ridge: ``python -m benchmarks.few_shot``.

An episode has five spoken letters, with five recordings of each as the support set and five as
queries. The net trains on 16 letters, and is tested on the other ten.
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import torchglasso as tg

from . import cases
from .versus import print_row

WAYS, SHOTS, WIDTH, STEPS, SEEDS, SHRINKAGE = 5, 5, 64, 300, 5, 0.5
LABELS = torch.arange(WAYS).repeat_interleave(SHOTS)
Head = Callable[..., Tensor]


def ridge_head(support: Tensor, labels: Tensor, queries: Tensor) -> Tensor:
    """LDA with the same shrinkage, which is a ridge in the units of the mean variance."""
    means = support.view(WAYS, SHOTS, -1).mean(1)
    S = (support - means[labels]).T.cov(correction=0)
    precision = torch.linalg.inv(S.lerp(S.diagonal().mean() * torch.eye(WIDTH), SHRINKAGE))
    centred = queries[:, None] - means
    return -(centred @ precision * centred).sum(-1) / 2


def sparse_head() -> tg.nn.SparseGaussianMixture:
    return tg.nn.SparseGaussianMixture(
        WAYS, WIDTH, 0.02, scale="mean", shrinkage=SHRINKAGE, pooling=1.0
    )


def conv_net() -> nn.Module:
    blocks = [
        nn.Sequential(nn.Conv1d(size, 32, 5, stride=2), nn.BatchNorm1d(32), nn.ReLU())
        for size in (1, 32, 32, 32)
    ]
    return nn.Sequential(*blocks, nn.Flatten(), nn.LazyLinear(WIDTH))


def episode(net: nn.Module, head: Head, classes: list[Tensor], rng: np.random.Generator) -> Tensor:
    chosen = (classes[k] for k in rng.choice(len(classes), WAYS, replace=False))
    X = torch.stack([own[rng.choice(len(own), 2 * SHOTS, replace=False)] for own in chosen])
    features = net(X.flatten(0, 1)[:, None]).view(WAYS, 2, SHOTS, -1)
    support, queries = (part.flatten(0, 1) for part in features.unbind(1))
    return head(support, LABELS, queries=queries)


def trial(head: Head, classes: list[Tensor], seed: int) -> tuple[float, float]:
    """Return the accuracy in per cent, and the median milliseconds of a training step."""
    torch.manual_seed(seed)
    net, rng, times = conv_net(), np.random.default_rng(seed), []
    net(classes[0][:, None])
    optimiser = torch.optim.Adam(net.parameters(), 1e-3)
    for _ in range(STEPS):
        start = time.perf_counter()
        optimiser.zero_grad()
        functional.cross_entropy(episode(net, head, classes[:16], rng) / 8, LABELS).backward()
        optimiser.step()
        times.append(time.perf_counter() - start)
    with torch.no_grad():
        guesses = [episode(net.eval(), head, classes[16:], rng).argmax(1) for _ in range(400)]
    return 100 * float((torch.stack(guesses) == LABELS).float().mean()), 1000 * np.median(times)


def main() -> None:
    data = np.load(cases._path("isolet.npz"))
    classes = [torch.tensor(data["X"][data["y"] == k]).float() for k in np.unique(data["y"])]
    heads = [sparse_head() for _ in range(SEEDS)]
    found = np.array(
        [[trial(own, classes, seed) for own in (ridge_head, heads[seed])] for seed in range(SEEDS)]
    )
    edges = np.mean([int(own.layer.last_result.precision.triu(1).count_nonzero()) for own in heads])
    print_row("Head", "Accuracy", "Milliseconds a step", "Edges at the end", header=True)
    rows = zip(("Ridge", "Sparse"), found.mean(0), (WIDTH * (WIDTH - 1) / 2, edges), strict=True)
    for name, (accuracy, step), count in rows:
        print_row(name, f"{accuracy:.1f}", f"{step:.1f}", f"{count:,.0f}")


if __name__ == "__main__":
    main()
