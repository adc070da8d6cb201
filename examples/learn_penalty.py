"""Learn one penalty per edge by gradient descent on held-out likelihood.

Many subjects share a graph, and each has too few samples to show it. The penalty learns the graph.
"""

import torch
from torch import Tensor

import torchglasso as tg

P, SUBJECTS, SAMPLES = 20, 48, 25


def draw(truth: Tensor, seed: int) -> Tensor:
    return tg.empirical_covariance(
        tg.datasets.sample(truth.expand(SUBJECTS, P, P), SAMPLES, seed=seed)
    )


def held_out_loss(precision: Tensor, S: Tensor) -> Tensor:
    """Twice the Gaussian negative log-likelihood, less a constant."""
    return ((S * precision).sum((-2, -1)) - precision.logdet()).mean()


def main(steps: int = 100) -> tuple[float, float]:
    truth = tg.datasets.chain(P)
    train, validation, new_train, test = (draw(truth, seed) for seed in range(4))
    grid = tg.path(train, torch.logspace(0, -1.5, 16), penalize_diagonal=False)
    scalar = grid.alphas[
        torch.stack([held_out_loss(r.precision, validation) for r in grid]).argmin()
    ]

    layer = tg.nn.SparsePrecision(scalar.expand(P, P), learn_alpha=True, penalize_diagonal=False)
    before = held_out_loss(layer(new_train), test).item()
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.05)
    for _ in range(steps):
        optimiser.zero_grad()
        held_out_loss(layer(train), validation).backward()
        optimiser.step()
    after = held_out_loss(layer(new_train), test).item()

    alpha, edges = layer.alpha.detach(), truth.triu(1) != 0
    print(
        f"Loss on new subjects: {before:.2f} with the best single alpha, {after:.2f} once learnt."
    )
    print(
        f"Median alpha: {alpha[edges].median():.3f} on edges, {alpha[truth == 0].median():.3f} off."
    )
    return before, after


if __name__ == "__main__":
    main()
