"""Small problems, and checks of an answer that share no code with the library."""

import functools
from pathlib import Path

import numpy as np
import scipy.linalg
import torch

import torchglasso as tg

STORED = Path(__file__).parent / "stored"
# A solver named here runs the whole contract suite.
SOLVERS = [
    "pista",
    "gista",
    "obn",
    "alm",
    "dual_gradient",
    "glasso",
    "pglasso",
    "dpglasso",
    "solve",
]
SINGLE_KERNEL = ["pista", "gista", "dual_gradient"]


def array(tensor):
    return tensor.detach().cpu().double().numpy()


def factor_model(p, n, seed=0, strength=0.7):
    """The correlation of n samples that share two factors."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + strength * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
    return np.corrcoef(X.T)


def shuffled_blocks(sizes, seed=0):
    """Blocks of the given sizes in a random order, with only weak covariance between them."""
    rng = np.random.default_rng(seed)
    blocks = [0.6 * factor_model(m, 40, seed + m) + 0.4 if m > 1 else [[1.0]] for m in sizes]
    S = scipy.linalg.block_diag(*blocks) + 0.01
    order = rng.permutation(len(S))
    return S[np.ix_(order, order)]


def _per_edge():
    rng = np.random.default_rng(1)
    penalty = rng.uniform(0.02, 0.3, (12, 12))
    penalty = (penalty + penalty.T) / 2
    penalty[0, 1:4] = penalty[1:4, 0] = np.inf
    penalty[5, 6:9] = penalty[6:9, 5] = 0
    return penalty


def _uneven_variances():
    spread = np.linspace(0.3, 3, 10)
    return factor_model(10, 50, 2) * np.outer(spread, spread)


def _indefinite():
    noise = np.triu(np.random.default_rng(3).uniform(-0.15, 0.15, (20, 20)), 1)
    return factor_model(20, 10, 3) + noise + noise.T


# name: (S, alpha, penalize_diagonal)
PROBLEMS = {
    "weak": (factor_model(15, 200, strength=0.3), 0.1, True),
    "strong": (factor_model(24, 60, strength=2), 0.1, True),
    "few samples": (factor_model(30, 8), 0.2, False),
    "uneven variances": (_uneven_variances(), 0.2, True),
    "per edge": (factor_model(12, 40), _per_edge(), True),
    "singular with free edges": (factor_model(12, 7), _per_edge(), False),
    "indefinite": (_indefinite(), 0.12, False),
    "large": (factor_model(70, 90, strength=1), 0.15, True),
    "blocks": (shuffled_blocks([1, 1, 2, 3, 17, 20]), 0.15, True),
}


def penalty_matrix(S, alpha, penalize_diagonal=True):
    penalty = np.array(np.broadcast_to(alpha, np.shape(S)), dtype=float)
    if not penalize_diagonal:
        np.fill_diagonal(penalty, 0)
    return penalty


def objective(S, penalty, precision):
    support = precision != 0
    logdet = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
    return (S * precision).sum() + penalty[support] @ np.abs(precision[support]) - logdet


def optimum(S, penalty):
    """Solve by ADMM. Return the precision, whose objective a dual point proves to 1e-12."""
    sparse, dual, rho = np.eye(len(S)), np.zeros_like(S), 0.2
    for _ in range(50_000):
        values, vectors = np.linalg.eigh(rho * sparse - dual - S)
        dense = vectors * (values + np.sqrt(values**2 + 4 * rho)) / (2 * rho) @ vectors.T
        target = dual + rho * (dense + dense.T) / 2
        dual = np.clip(target, -penalty, penalty)
        sparse = (target - dual) / rho
        if np.abs(sparse @ (S + dual) - np.eye(len(S))).max() < 1e-11:
            break
    assert objective(S, penalty, sparse) - np.linalg.slogdet(S + dual)[1] - len(S) < 1e-12
    return sparse


@functools.cache
def known_optimum(name):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    return optimum(S, penalty_matrix(S, alpha, penalize_diagonal))


def assert_valid(result):
    """Exactly symmetric and positive definite, with a gap."""
    precision = result.precision
    assert torch.equal(precision, precision.mT)
    assert not torch.linalg.cholesky_ex(precision.double()).info.any()
    assert (result.gap >= 0).all()


def assert_certified(result, S, penalty, best):
    """Valid, and no further from the optimum than it says."""
    assert_valid(result)
    value = objective(S, penalty, array(result.precision))
    assert (value - objective(S, penalty, best)) / len(S) <= float(result.gap) + 1e-14
    rounding = 100 * torch.finfo(result.precision.dtype).eps * max(len(S), abs(value))
    assert abs(float(result.objective) - value) <= rounding


def near_copies(count, n, k, noise):
    """Return correlations of n samples of k variables, and of a noisy copy of each."""
    Z, extra = np.random.default_rng(0).normal(size=(2, count, n, k))
    return tg.correlation(np.concatenate([Z, Z + noise * extra], -1))
