"""The costs of training, and the mixture's fit: ``python -m benchmarks.training``."""

import resource

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import torchglasso as tg

from .versus import best_time, print_row


def passes() -> None:
    """16 matrices of p = 64. A drift mixes 1% of a fresh sample covariance into S."""
    truths = torch.stack([tg.datasets.planar(64, seed=seed) for seed in range(16)])
    draws = [tg.correlation(tg.datasets.sample(truths, 128, seed=seed)) for seed in range(3)]
    print_row(
        "Solver",
        "Type",
        "Backward ÷ cold forward",
        "Cold iterations",
        "Warm iterations",
        header=True,
    )
    for solver in (tg.pista, tg.gista, tg.dual_gradient, tg.glasso):
        for dtype in (torch.float64, torch.float32):
            S = draws[0].to(dtype, copy=True).requires_grad_()
            result = solver(S, 0.1)
            upstream = torch.randn(S.shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
            forward = best_time(lambda S=S, solver=solver: solver(S, 0.1))
            backward = best_time(
                lambda x=result.precision, g=upstream: x.backward(g, retain_graph=True)
            )
            cold, warm = [], []
            for fresh in draws[1:]:
                S = S.detach().lerp(fresh.to(dtype), 0.01)
                result = solver(S, 0.1, init=result)
                warm += result.n_iter.tolist()
                cold += solver(S, 0.1).n_iter.tolist()
            figures = f"{backward / forward:.2f}", f"{np.mean(cold):.1f}", f"{np.mean(warm):.1f}"
            print_row(solver.__name__, str(dtype)[6:], *figures)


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
    for part in (long_run, passes, mixtures):
        part()
        print()
