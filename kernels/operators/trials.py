"""A small problem for each C++ library to solve when it loads. NumPy judges the answers.

A library may have been built on another system, or by a compiler that no test has met.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array

from ..common.exchange import Report
from ..plain import links
from . import joint, large, layers, native
from .regression import Regression, Regressions

_ALPHA, _SIZE = 0.15, 19  # More than one vector, and not a whole number of them.
_ERROR = 2e-3


def _samples() -> np.ndarray:
    return np.random.default_rng(0).normal(size=(60, _SIZE)).cumsum(1) / 3


def _correlations() -> np.ndarray:
    places = np.arange(_SIZE)
    return 0.5 ** abs(places[:, None] - places)


def _require(error: np.ndarray) -> None:
    if not abs(error).max() <= _ERROR:
        raise ArithmeticError("it gave a wrong answer")


def _require_optimal(estimate: np.ndarray, pull: np.ndarray) -> None:
    """At a lasso's optimum the loss pulls by α on each non-zero, and by no more on a zero."""
    _require(pull - np.where(estimate == 0, pull.clip(-_ALPHA, _ALPHA), _ALPHA * np.sign(estimate)))


def _solvers() -> None:
    for dtype in (np.float32, np.float64):
        S, table = _correlations().astype(dtype)[None], np.zeros((len(Report._fields), 1))
        problem = torch.from_numpy(S), torch.from_numpy(np.full((1, 1, 1), _ALPHA, dtype))
        precision, dual, batch = native.solve(
            *problem,
            table,
            native.Start(),
            None,
            penalize_diagonal=True,
            asymmetry=0.0,
            screen=True,
            algorithm=native.Algorithm.GLASSO,
            tol=1e-7,
            max_sweeps=50,
            patience=50,
            in_float32=range(_SIZE + 1 if dtype == np.float32 else 1),
        )
        list(batch.pauses() if batch else ())
        _require_optimal(precision.numpy(), np.linalg.inv(precision.numpy()) - S)

        # The gradient of log det Θ in S is −Θ, so V = Θ where G = Θ⁻¹.
        upstream = torch.from_numpy(np.linalg.inv(precision.numpy()))
        solution, *_ = native.adjoint(
            *problem,
            (precision, dual, precision.new_zeros(1), upstream),
            penalize_diagonal=True,
            accuracy=(_SIZE + 1, 1e-4, 1e-4),
            max_gap=1.0,
            max_sweeps=50,
            patience=50,
            settles=True,
        )
        _require((solution - precision).numpy())


def _graphs() -> None:
    S = _correlations()
    fits = Regressions(torch.from_numpy(S[None]), from_data=False)
    fits.advance(Regression.NEIGHBORHOOD, np.array([_ALPHA]), 1e-8, np.array([200]))
    coefficients = fits.coefficients[0].numpy()
    _require_optimal(coefficients, (S - coefficients @ S) * (1 - np.eye(_SIZE)))


def _sparse() -> None:
    S, identity = _correlations(), np.eye(_SIZE)
    start = csr_array(np.where(abs(S) > _ALPHA, S - _ALPHA, 0) * (1 - identity))
    data = torch.from_numpy(S - _ALPHA * identity)  # The diagonal of W is then 1.
    job = large.Job(data, False, np.arange(_SIZE), np.ones(_SIZE), _ALPHA, start)
    for _ in range(20):
        job.step(range(_SIZE), 0.0, np.inf)
        job.advance(1.0)
    job.bound()
    edges, own = job.precision()
    precision = edges.toarray() + np.diag(own)
    _require_optimal(precision, np.linalg.inv(precision) - data.numpy())


def _joint() -> None:
    """The judge here is the plain form of the proximal step."""
    S = np.corrcoef(_samples().T) * np.array([1.0, -0.5, 0.7]).reshape(1, 3, 1, 1)
    penalties = np.full(S.shape, _ALPHA), np.full(S[:, :1].shape, _ALPHA)
    inputs = [torch.from_numpy(x) for x in (S / 4, S, np.ones(S.shape[:-1]), *penalties)]
    for link in links.Link:
        for own, right in zip(joint.split(link, *inputs), links.split(link, *inputs), strict=True):
            _require((own - right).numpy())


def _layers() -> None:
    X = _samples()
    for dtype in (np.float32, np.float64):
        *_, covariances = layers.operators().moments(torch.from_numpy(X.astype(dtype)), None, 0.0)
        _require(covariances.numpy() - np.cov(X.T, bias=True))


TRIALS: dict[str, Callable[[], None]] = {
    "operators": _solvers,
    "graphs": _graphs,
    "sparse": _sparse,
    "joint": _joint,
    "layers": _layers,
}
