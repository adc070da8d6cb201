"""The data sets and benchmark cases, for the tests and the benchmarks alike.

They are not part of the project. ``TORCHGLASSO_DATA`` names their folder.
"""

import functools
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

DATA = Path(os.environ.get("TORCHGLASSO_DATA", Path(__file__).parents[2] / "shared" / "data"))
NAMES = [
    "chain1000",
    "planar1000",
    "ar2_500",
    "chain4000",
    "fmri200",
    "sp500",
    "isolet",
    "colon",
    "khan",
]
EQUAL_ACCURACY = 1e-6

_TRANSFORMS = {
    "none": lambda X: X,
    "log": np.log,
    "log returns": lambda X: np.diff(np.log(X), axis=0),
    "first subject": lambda X: X[0],
}


class Case(NamedTuple):
    S: np.ndarray
    alpha: float
    optimum: float
    nonzeros: int

    def excess(self, precision: np.ndarray) -> float:
        """Return (F(Θ) − optimum) / p."""
        return (objective(self.S, self.alpha, precision) - self.optimum) / len(self.S)


def objective(S: np.ndarray, alpha: float, precision: np.ndarray) -> float:
    """Return F(Θ) in float64, with the diagonal penalised: inf if Θ is not positive definite."""
    precision = np.asarray(precision, dtype=np.float64)
    try:
        logdet = 2 * np.log(np.linalg.cholesky((precision + precision.T) / 2).diagonal()).sum()
    except np.linalg.LinAlgError:
        return np.inf
    return float((S * precision).sum() + alpha * np.abs(precision).sum() - logdet)


def _path(file: str) -> Path:
    if not (DATA / file).exists():
        pytest.skip(f"{file} is not in {DATA}: set TORCHGLASSO_DATA to the folder that has it")
    return DATA / file


def samples(file: str) -> np.ndarray:
    return np.load(_path(file), allow_pickle=False)["X"].astype(np.float64)


@functools.lru_cache(maxsize=1)
def load(name: str) -> Case:
    case = json.loads(_path("cases.json").read_text())[name]
    X = _TRANSFORMS[case["transform"]](samples(case["file"]))
    return Case(np.corrcoef(X.T), case["alpha"], case["optimum"], case["nonzeros"])


def bfi_bootstraps(count: int = 1000) -> np.ndarray:
    """Return correlation matrices of resamples of the questionnaire's complete rows."""
    X = samples("bfi.npz")
    X = X[~np.isnan(X).any(axis=1)]
    generator = np.random.default_rng(0)
    return np.stack([np.corrcoef(generator.choice(X, len(X)).T) for _ in range(count)])


def fmri_subjects() -> np.ndarray:
    """Return one correlation matrix for each of the 36 subjects."""
    return np.stack([np.corrcoef(X.T) for X in samples("fmri_cni_cc200.npz")])


def fmri_windows(count: int, p: int, length: int = 60) -> np.ndarray:
    """Return ``(count, length, p)`` standardised scans of the first p regions, a subject each."""
    X = samples("fmri_cni_cc200.npz")[:count, :length, :p]
    return (X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True)
