"""A training loop in which sparsity wins: the density of image patches, from 50 at a time.

A pixel depends mostly on its neighbours, so its precision is nearly sparse. Both layers learn how
far to shrink. The second also learns α, and predicts new patches better.
"""

import torch
from sklearn.datasets import load_sample_image

import torchglasso as tg

SIDE, SEEN, HELD_OUT = 12, 50, 200


def patches() -> torch.Tensor:
    image = torch.tensor(load_sample_image("china.jpg").mean(-1), dtype=torch.float32)
    return image.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).reshape(-1, SIDE * SIDE) / 255


def likelihood(layer: tg.nn.SparsePrecision, data: torch.Tensor) -> torch.Tensor:
    """Fit a Gaussian to a few patches, and score others. On its own, α = 0 would fit best."""
    seen, held_out = data[torch.randperm(len(data))[: SEEN + HELD_OUT]].split([SEEN, HELD_OUT])
    return layer.solve(tg.empirical_covariance(seen)).log_prob(held_out, seen.mean(0)).mean()


def train(alpha: float, steps: int) -> float:
    torch.manual_seed(0)
    training, test = patches()[torch.randperm(1855)].chunk(2)
    shrinkage = torch.nn.Parameter(torch.tensor(0.1))
    layer = tg.nn.SparsePrecision(
        alpha, scale="mean", shrinkage=shrinkage, learn_alpha=alpha > 0, warm_start=False
    )
    groups = [{"params": [shrinkage], "lr": 0.005}]
    groups += [{"params": [layer.log_factor], "lr": 0.05}] * (alpha > 0)
    optimiser = torch.optim.Adam(groups, maximize=True)
    for _ in range(steps):
        optimiser.zero_grad()
        likelihood(layer, training).backward()
        optimiser.step()
        shrinkage.data.clamp_(1e-3, 1)
    with torch.no_grad():
        torch.manual_seed(1)
        score = float(torch.stack([likelihood(layer, test) for _ in range(10)]).mean())
    edges = len(layer.last_result.edges())
    learnt = f"α = {layer.alpha.item():.3f}, shrinkage {shrinkage.item():.3f}"
    print(f"{learnt}: {edges:,} edges, {score:.1f} nats")
    return score


def main(steps: int = 60) -> tuple[float, float]:
    return train(0.0, steps), train(0.1, steps)


if __name__ == "__main__":
    main()
