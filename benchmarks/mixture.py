"""The sparse mixture beside scikit-learn's: ``python -m benchmarks.mixture``."""

import argparse
import resource
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

import torchglasso as tg

from . import cases
from .training import best_times
from .versus import print_row

SEEDS = range(5)
GRID = np.geomspace(1e-3, 1, 11)
RULES: dict[str, dict[str, Any]] = {
    "The default": {},
    "`inverse_share`": {"alpha_rule": "inverse_share"},
    "Free diagonal": {"penalize_diagonal": False},
}


def real_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each set's name, samples and classes."""
    for name in ("iris", "wine", "digits"):
        X, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name, scale(X), classes
    yield "digits, pixels ÷ 4", X / 4, classes
    if cases.DATA.is_dir():
        X, classes = map(np.load(cases.DATA / "isolet.npz").get, "Xy")
        yield (
            "`isolet`, 4 letters",
            scale(X[classes <= 4, ::2].astype(float)),
            classes[classes <= 4],
        )
        X, classes = map(np.load(cases.DATA / "khan_srbct.npz").get, "Xy")
        X = np.log(X.astype(float))
        yield "`khan`, 100 genes", scale(X[:, np.argsort(-X.var(0))[:100]]), classes


def split(X: np.ndarray, seed: int) -> list[np.ndarray]:
    """Return 60% of the samples to train on, 20% to validate and 20% to test."""
    return np.split(np.random.default_rng(seed).permutation(X), [len(X) * 3 // 5, len(X) * 4 // 5])


def tuned(
    make: Callable[[float], Any], X: np.ndarray, classes: np.ndarray, seed: int
) -> tuple[float, float]:
    """Return the test likelihood and the Rand index of the fit that validates best.

    The search goes down the grid until two values in a row are worse than the best.
    """
    train, validation, test = split(X, seed)
    fits, scores = [], []
    for value in GRID[::-1]:
        fits.append(make(value).fit(train))
        scores.append(fits[-1].score(validation))
        if np.argmax(scores) < len(scores) - 2:
            break
    best = fits[np.argmax(scores)]
    return best.score(test), adjusted_rand_score(classes, best.predict(X))


@threadpool_limits.wrap(1, "blas")
def quality() -> None:
    """Held-out log-likelihood, Rand index, and the components lost in all seeds at 0.1."""
    print_row("Data", "scikit-learn", *RULES, header=True)
    for name, X, classes in real_sets():
        count, cells = len(set(classes)), []
        for options in (None, *RULES.values()):

            def make(value: float, seed: int, count: int = count, options: Any = options) -> Any:
                if options is None:
                    return GaussianMixture(count, reg_covar=value, random_state=seed)
                return tg.estimators.SparseGaussianMixture(
                    count, value, random_state=seed, **options
                )

            score, rand = np.mean(
                [tuned(partial(make, seed=seed), X, classes, seed) for seed in SEEDS], 0
            )
            trains = [split(X, seed)[0] for seed in SEEDS]
            shares = [make(0.1, seed).fit(trains[seed]).weights_ for seed in SEEDS]
            lost = (np.array(shares) * len(trains[0]) < 0.5).sum()
            cells.append(f"{score:.4g}, {rand:.2f}, {lost}".replace("-", "−"))
        print_row(name, *cells)


def fit_times() -> None:
    """From the same means, at 0.1 and scikit-learn's tolerance. It is spared its own k-means."""
    print_row("Data", "scikit-learn, ms (iterations)", "Ours", "Ratio", header=True)
    for name, X, classes in real_sets():
        count, p = len(set(classes)), X.shape[1]
        means = KMeans(count, random_state=0).fit(X).cluster_centers_
        labels = torch.cdist(*map(torch.from_numpy, (X, means))).argmin(1).numpy()
        groups = [X[labels == k] for k in range(count)]
        theirs = GaussianMixture(
            count,
            reg_covar=0.1,
            init_params="random",
            means_init=means,
            weights_init=np.bincount(labels) / len(X),
            precisions_init=np.linalg.inv([np.cov(x.T, ddof=0) + 0.1 * np.eye(p) for x in groups]),
        )
        ours = tg.nn.SparseGaussianMixture(count, p, 0.1)
        with threadpool_limits(1):  # At these sizes, its BLAS is often slower with threads.
            (alone,) = best_times(partial(theirs.fit, X), seconds=1)
        times = [
            min(alone, *best_times(partial(theirs.fit, X), seconds=0)),
            *best_times(partial(ours.fit, X, means=means, tol=1e-3), seconds=1),
        ]
        cells = (
            f"{1e3 * t:.3g} ({n})"
            for t, n in zip(times, (theirs.n_iter_, ours.n_iter), strict=True)
        )
        print_row(name, *cells, f"{times[1] / times[0]:.2f}")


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


def known_graphs() -> None:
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


def main() -> None:
    parts = {part.__name__: part for part in (quality, fit_times, known_graphs, long_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore", tg.nn.EmptyComponentWarning)
    for name in parser.parse_args().only:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
