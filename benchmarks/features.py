"""The layers on real features, against dense estimates: ``python -m benchmarks.features``.

Name tables to print only those. ResNet's features need ``pip install ".[features]"``.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.covariance import ledoit_wolf
from sklearn.datasets import load_digits, load_sample_image
from sklearn.mixture import GaussianMixture
from torch import Tensor
from torch.nn import functional

import torchglasso as tg

from . import cases
from .versus import best_time, print_row

RECIPE: dict[str, Any] = {"scale": "mean", "shrinkage": "oas", "pooling": 0.9, "df": 10}
RECIPE_ALPHA = 0.003
Classifier = Callable[[Tensor], Tensor]  # From points to each class's joint log-density.


class Part(NamedTuple):
    X: Tensor
    y: Tensor


def clinc(per_class: int) -> list[Part]:
    """Return the training, validation and test queries that are in scope."""
    data = np.load(cases._path("clinc_minilm.npz"))
    X, y = torch.tensor(data["X"]).float(), torch.tensor(data["y"]).long()
    rows = [np.flatnonzero((data["split"] == k) & (data["y"] >= 0)) for k in range(3)]
    return _parts(X, y, rows, per_class)


@functools.cache
def _resnet_features() -> tuple[Tensor, Tensor]:
    """Return 512 of ResNet-50's last ReLU channels on scikit-learn's digits. Dozens are dead."""
    from transformers import ResNetModel

    digits, model = load_digits(), ResNetModel.from_pretrained("microsoft/resnet-50").eval()
    images = functional.interpolate(torch.tensor(digits.images)[:, None] / 16, 64, mode="bilinear")
    batches = ((images.float() - 0.45) / 0.225).expand(-1, 3, -1, -1).split(200)
    with torch.no_grad():
        X = torch.cat([model(batch).pooler_output[:, :512, 0, 0] for batch in batches])
    return X, torch.tensor(digits.target)


def resnet(per_class: int) -> list[Part]:
    rows = np.split(np.random.default_rng(0).permutation(1797), [1100, 1300])
    return _parts(*_resnet_features(), rows, per_class)


def _parts(X: Tensor, y: Tensor, rows: list[np.ndarray], per_class: int) -> list[Part]:
    first = rows[0]
    rows[0] = np.concatenate([first[y[first] == k][:per_class] for k in y[first].unique()])
    return [Part(X[own], y[own]) for own in rows]


def scores(classifier: Classifier, part: Part) -> tuple[float, float]:
    """Return the mean log-likelihood, and the accuracy in per cent."""
    joint = classifier(part.X)
    return float(joint.logsumexp(1).mean()), 100 * float((joint.argmax(1) == part.y).float().mean())


def cell(classifier: Classifier, part: Part) -> str:
    return "{:.0f}, {:.1f}".format(*scores(classifier, part))


def ours(train: Part, alpha: float, **options: Any) -> Classifier:
    model = tg.nn.SparseGaussianMixture(len(train.y.unique()), train.X.shape[1], alpha, **options)
    model.fit(train.X, labels=train.y, supervised=True)
    return lambda X: model._joint(X).T


def dense(train: Part, estimate: Callable[[np.ndarray], np.ndarray], tied: bool) -> Classifier:
    X, classes = train.X.double(), train.y.unique()
    means = torch.stack([X[train.y == k].mean(0) for k in classes])
    groups = [X - means[train.y]] if tied else [X[train.y == k] for k in classes]
    covariances = torch.tensor(np.stack([estimate(group.numpy()) for group in groups]))
    normal = torch.distributions.MultivariateNormal(means, covariances)
    return lambda X: normal.log_prob(X.double()[:, None]) - math.log(len(classes))


def shrunk(X: np.ndarray) -> np.ndarray:
    return ledoit_wolf(X)[0]


def recipe() -> None:
    columns = "Ledoit-Wolf, each class", "Ledoit-Wolf, tied", "The recipe", "× 1e-4", "× 1e4"
    print_row("Features", "Samples a class", *columns, header=True)
    for source, count in itertools.product((clinc, resnet), (20, 100)):
        train, _, test = source(count)
        cells = [cell(dense(train, shrunk, tied), test) for tied in (False, True)]
        for factor in (1, 1e-4, 1e4):
            fitted = ours(Part(train.X * factor, train.y), RECIPE_ALPHA, **RECIPE)
            likelihood, accuracy = scores(fitted, Part(test.X * factor, test.y))
            cells.append(f"{likelihood + test.X.shape[1] * math.log(factor):.0f}, {accuracy:.1f}")
        print_row(source.__name__, count, *cells)


def tuned() -> None:
    train, validation, test = clinc(20)
    variance = float(train.X.var(0).mean())
    ridges = variance * np.geomspace(0.01, 3, 11)

    def best(candidates: Iterable[Classifier]) -> str:
        """Tune for the likelihood and for the accuracy, each by itself."""
        found = np.array([[scores(own, validation), scores(own, test)] for own in candidates])
        likelihood, accuracy = (found[found[:, 0, k].argmax(), 1, k] for k in range(2))
        return f"{likelihood:.0f} | {accuracy:.1f}"

    def ridged(ridge: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda X: np.cov(X.T, bias=True) + ridge * np.eye(X.shape[1])

    def scikit(kind: str, ridge: float) -> Classifier:
        mixture = GaussianMixture(1, covariance_type=kind, reg_covar=ridge, init_params="random")

        def estimate(X: np.ndarray) -> np.ndarray:
            found = mixture.fit(X).covariances_[0]
            return found if kind == "full" else np.diag(found)

        return dense(train, estimate, False)

    def pooled(alphas: list[float], dfs: list[float | None]) -> Iterable[Classifier]:
        for alpha, s, pooling, df in itertools.product(alphas, (0.1, 0.2, 0.35), (0.7, 0.85), dfs):
            yield ours(train, alpha, scale="mean", shrinkage=s, pooling=pooling, df=df)

    print_row("Method", "Log-likelihood", "Accuracy", header=True)
    both = False, True
    print_row("Ridge", best(dense(train, ridged(x), tied) for x in ridges for tied in both))
    print_row("Ledoit-Wolf", best(dense(train, shrunk, tied) for tied in both))
    kinds = itertools.product(("full", "diag"), ridges)
    print_row("scikit-learn's `GaussianMixture`", best(itertools.starmap(scikit, kinds)))
    for title, dfs in ("pooled", [None]), ("pooled, with Student's t", [10.0]):
        print_row(f"Shrinkage, {title}", best(pooled([0.0], dfs)))
        print_row(f"Shrinkage and sparsity, {title}", best(pooled([0.003, 0.02], dfs)))


def patches() -> np.ndarray:
    """Return 12 × 12 patches of a photograph, in a random order."""
    image = torch.tensor(load_sample_image("china.jpg").mean(-1) / 255)
    found = image.unfold(0, 12, 12).unfold(1, 12, 12).reshape(-1, 144).numpy()
    return np.random.default_rng(0).permutation(found)


def neighbours() -> None:
    """One Gaussian for each kind of data, with and without sparsity."""
    shuffled = np.random.default_rng(0).permutation
    sets = {
        "Stock returns": (shuffled(np.diff(np.log(cases.samples("sp500.npz")), axis=0)), 120),
        "Spoken letters": (shuffled(cases.samples("isolet.npz")), 150),
        "Pixels": (patches(), 50),
        "fMRI": (shuffled(cases.samples("fmri_cni_cc200.npz")[0]), 78),
        "MiniLM": (shuffled(clinc(100)[0].X.double().numpy()), 600),
    }
    print_row("Data", "Samples × variables", "Shrinkage", "With sparsity", "Its α", header=True)
    for name, (X, n) in sets.items():
        train, (validation, test) = X[:n], np.array_split(X[n : n + 1000], 2)
        S, mean, found = tg.empirical_covariance(train), train.mean(0), {}
        for scale, s in itertools.product(
            ("mean", "variance"), (0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)
        ):
            alphas = [0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005]
            options = {"scale": scale, "shrinkage": s, "penalize_diagonal": False, "tol": 1e-5}
            results = [*tg.path(S, alphas, **options), tg.solve(S, 0.0, **options)]
            for alpha, result in zip([*alphas, 0], results, strict=True):
                own = [float(result.log_prob(part, mean).mean()) for part in (validation, test)]
                found[alpha] = max(found.get(alpha, own), own)
        plain, alpha = found.pop(0), max(found, key=found.__getitem__)
        print_row(name, f"{n} × {X.shape[1]}", f"{plain[1]:.0f}", f"{found[alpha][1]:.0f}", alpha)


def scoring() -> None:
    """Time a fresh result's scores against the same in plain torch, in float32."""
    print_row(
        "Problems × points × variables", "Precision", "`mahalanobis`", "`log_prob`", header=True
    )
    for (count, n, p), shared in itertools.product([(20, 3000, 384), (400, 60, 64)], (False, True)):
        S = tg.empirical_covariance(torch.randn(*[count] * (not shared), 2 * p, p))
        ratios = _scoring_ratios(tg.solve(S, 0.1), torch.randn(n, p), torch.randn(count, p))
        print_row(f"{count} × {n:,} × {p}", "shared" if shared else "one each", *ratios)


def _scoring_ratios(result: tg.Result, X: Tensor, means: Tensor) -> list[str]:
    theta = result.precision

    def distances() -> Tensor:
        if theta.ndim == 2:
            pulls = means @ theta
            return (X @ theta * X).sum(-1) - 2 * pulls @ X.T + (pulls * means).sum(-1, True)
        centred = X - means[:, None]
        return (centred @ theta * centred).sum(-1)

    def densities() -> Tensor:
        half = torch.linalg.cholesky(theta).diagonal(0, -2, -1).log().sum(-1, True)
        return half - (distances() + X.shape[1] * math.log(2 * math.pi)) / 2

    def ratio(name: str, by_hand: Callable[[], Tensor]) -> str:
        own = best_time(lambda: getattr(replace(result), name)(X, means))
        return f"{own / best_time(by_hand):.2f} ({1000 * own:.3g} ms)"

    return [ratio("mahalanobis", distances), ratio("log_prob", densities)]


TABLES = {table.__name__: table for table in (recipe, tuned, neighbours, scoring)}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
        print()
