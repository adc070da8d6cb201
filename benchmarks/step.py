"""A mixture's training step beside a plain mixture's: ``python -m benchmarks.step``."""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

import torchglasso as tg

from . import cases
from .training import best_times, upstream_for
from .versus import print_row

Mixture: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Batches: TypeAlias = Sequence[tuple[Tensor, Tensor]]

# Components, features and points.
SHAPES = [(4, 4, 128), (10, 16, 256), (10, 32, 256), (10, 64, 512), (10, 128, 512)]
ALPHA = 0.05
LAYERS: dict[str, dict[str, Any]] = {
    "The layer": {"alpha": ALPHA},
    "With `pooling=1`": {"alpha": ALPHA, "pooling": 1.0},
    "With the recipe": {"alpha": 0.003, "shrinkage": "oas", "pooling": 0.9, "df": 10},
}


def plain_mixture(points: Tensor, responsibilities: Tensor) -> Tensor:
    """Return the log-likelihoods, less a constant, with a ridge and a Cholesky factor."""
    totals = responsibilities.sum(0)
    shares = (responsibilities / totals).T
    centred = points - (shares @ points).unsqueeze(1)
    ridge = ALPHA * torch.eye(points.shape[1], device=points.device)
    lower = torch.linalg.cholesky_ex((centred * shares.unsqueeze(2)).mT @ centred + ridge).L
    whitened = torch.linalg.solve_triangular(lower, centred.mT, upper=False)
    levels = totals.log() - lower.diagonal(dim1=1, dim2=2).log().sum(1)
    return (levels.unsqueeze(1) - whitened.square().sum(1) / 2).logsumexp(0)


def sparse_mixture(name: str, shape: Sequence[int], **options: Any) -> tg.nn.SparseGaussianMixture:
    return tg.nn.SparseGaussianMixture(*shape[:2], scale="mean", **LAYERS[name], **options)


@functools.cache
def _scores() -> Tensor:
    """Return the principal components of spoken letters, or a stand-in if there are no data."""
    if not cases.DATA.is_dir():
        noise = torch.randn(4000, 384, generator=torch.Generator().manual_seed(0))
        return noise / torch.arange(1, 385).sqrt()
    X = torch.tensor(cases.samples("isolet.npz"), dtype=torch.float32)
    left, sizes, _ = torch.linalg.svd(X - X.mean(0), full_matrices=False)
    return left * sizes


def features(p: int) -> Tensor:
    """Return standardised random mixtures of the leading components, as a linear encoder gives."""
    mixed = _scores()[:, :p] @ torch.randn(p, p, generator=torch.Generator().manual_seed(0))
    return mixed / mixed.std(0)


def batches_of(shape: Sequence[int], count: int = 10, device: str = "cpu") -> Batches:
    """Return points and soft responsibilities, which both want gradients."""
    components, p, n = shape
    X, generator = features(p), torch.Generator().manual_seed(0)
    centres = X[torch.randperm(len(X), generator=generator)[:components]]
    found = []
    for _ in range(count):
        points = X[torch.randint(len(X), (n,), generator=generator)].to(device)
        shares = (-2 / p * torch.cdist(points, centres.to(device)).square()).softmax(1)
        found.append((points.requires_grad_(), shares.requires_grad_()))
    return found


def train(mixture: Mixture, batches: Batches) -> None:
    for batch in batches:
        mixture(*batch).mean().backward()


def mixtures() -> None:
    columns = []
    for shape in SHAPES:
        batches = batches_of(shape)
        models = plain_mixture, *(sparse_mixture(name, shape) for name in LAYERS)
        plain, *times = best_times(*(functools.partial(train, x, batches) for x in models))
        ratios = (f"{seconds / plain:.2f}" for seconds in times)
        columns.append([*ratios, f"{1e3 * plain / len(batches):.2g}"])
    print_row("", *(" × ".join(map(str, shape)) for shape in SHAPES), header=True)
    for row in zip([*LAYERS, "The plain mixture, ms"], *columns, strict=True):
        print_row(*row)


def _windows(count: int, p: int) -> Tensor:
    X = features(p)
    return tg.correlation(X[torch.randint(len(X), (count, 4 * p))]).clone()


def _cold_step(S: Tensor, alpha: float) -> list[str]:
    S, upstream = S.requires_grad_(), upstream_for(S)
    ridge = alpha * torch.eye(S.shape[-1])
    sparse, plain = best_times(
        lambda: torch.autograd.grad(tg.solve(S, alpha).precision, S, upstream),
        lambda: torch.autograd.grad(torch.linalg.inv(S + ridge), S, upstream),
        seconds=1.5,
    )
    fullness = np.mean((tg.solve(S, alpha).precision != 0).numpy())
    return [f"{fullness:.0%}", f"{sparse / plain:.1f}"]


def cold_solves() -> None:
    torch.manual_seed(0)
    small = [(256, p, ALPHA) for p in (4, 8, 16)]
    dense = [(10, 64, 0.003), (10, 128, 0.003), (2, 384, 0.001)]
    print_row("Batch × p", "α", "Non-zeros", "Cold step ÷ ridge step", header=True)
    for count, p, alpha in small + dense:
        print_row(f"{count} × {p}", f"{alpha:g}", *_cold_step(_windows(count, p), alpha))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    torch.set_num_threads(parser.parse_args().threads)
    mixtures()
    print()
    cold_solves()


if __name__ == "__main__":
    main()
