"""The sparse mixture beside scikit-learn's: ``python -m benchmarks.mixture``."""

import resource

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import torchglasso as tg

from .versus import print_row


def long_run() -> None:
    """1,000 float32 steps, with 16 samples per component for 32 features, 4 of them dead."""
    torch.manual_seed(0)
    encoder = torch.nn.Linear(40, 28 + 4)
    mixture = tg.nn.SparseGaussianMixture(4, 32, 0.1)
    optimiser = torch.optim.Adam(encoder.parameters())
    for step in range(1, 1001):
        output = encoder(torch.randn(64, 40))
        loss = -mixture(
            torch.nn.functional.pad(output[:, 4:], (0, 4)), output[:, :4].softmax(1)
        ).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        assert loss.isfinite()
        if step in (100, 1000):
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"Step {step}: peak memory {peak:.1f} MiB")


def mixtures() -> None:
    """Three planar graphs, p = 40, 60 samples each. A validation set tunes each model."""
    truths = torch.stack(
        [tg.datasets.planar(40, seed=seed) + 0.4 * torch.eye(40) for seed in range(3)]
    )
    means = 4 * torch.eye(40)[:3].double()
    train, validation, test = (
        (tg.datasets.sample(truths, n, seed=seed) + means[:, None]).flatten(0, 1).numpy()
        for seed, n in enumerate([60, 60, 2000])
    )
    print_row("Model", "Held-out log-likelihood", "Edge precision", "Edge recall", header=True)
    fits = [
        GaussianMixture(3, reg_covar=r, n_init=3, random_state=0).fit(train)
        for r in np.geomspace(1e-3, 1, 13)
    ]
    print_row(
        "scikit-learn", f"{max(fits, key=lambda m: m.score(validation)).score(test):.2f}", "", ""
    )
    for debias in (False, True):
        models = [
            tg.nn.SparseGaussianMixture(3, 40, alpha, penalize_diagonal=False).fit(
                train, n_init=3, debias=debias, seed=0
            )
            for alpha in np.geomspace(0.02, 0.3, 9)
        ]
        best = max(models, key=lambda model: model.log_prob(validation).mean())
        _, order = linear_sum_assignment(torch.cdist(means, best.means.double()))
        found, real = best.precisions[order].triu(1) != 0, truths.triu(1) != 0
        shares = [f"{(found & real).sum() / whole.sum():.2f}" for whole in (found, real)]
        print_row(
            "Sparse, debiased" if debias else "Sparse", f"{best.log_prob(test).mean():.2f}", *shares
        )


if __name__ == "__main__":
    for part in (long_run, mixtures):
        part()
        print()
