"""The models' objectives in NumPy and in cvxpy, sharing no code with the library."""

import itertools
import warnings

import cvxpy as cp
import numpy as np

from .problems import array, factor_model

LINKS = ["group", "fused", "sequence"]


def family(count, p, n=30, seed=0):
    """Correlations that have much in common."""
    own = [factor_model(p, n, seed + 1 + k) for k in range(count)]
    return 0.6 * factor_model(p, n, seed) + 0.4 * np.stack(own)


def pairs(link, count):
    every = itertools.combinations(range(count), 2)
    return [(k, m) for k, m in every if link == "fused" or m == k + 1]


def masks(p, penalize_diagonal=False, couple_diagonal=False):
    return (1 - np.eye(p) * (not flag) for flag in (penalize_diagonal, couple_diagonal))


def _charge(rate, sizes):
    return (np.broadcast_to(rate, sizes.shape)[sizes != 0] * sizes[sizes != 0]).sum()


def _logdet(matrices):
    return 2 * np.log(np.linalg.cholesky(matrices).diagonal(0, -2, -1)).sum(-1)


def joint_objective(precision, S, alpha, coupling, link="group", weights=None, **diagonals):
    precision = array(precision) if hasattr(precision, "detach") else precision
    penalised, coupled = masks(S.shape[-1], **diagonals)
    weights = np.ones(len(S)) if weights is None else np.asarray(weights)
    tie = np.sqrt((precision**2).sum(0))
    if link != "group":
        tie = sum((abs(precision[k] - precision[m]) for k, m in pairs(link, len(S))), 0 * tie)
    fit = weights @ ((S * precision).sum((1, 2)) - _logdet(precision))
    return fit + _charge(alpha, abs(precision) * penalised) + _charge(coupling, tie * coupled)


def _minimise(cost):
    problem = cp.Problem(cp.Minimize(cost))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def joint_by_cvxpy(S, alpha, coupling, link="group", weights=None, **diagonals):
    count, p, _ = S.shape
    penalised, coupled = masks(p, **diagonals)
    weights = np.ones(count) if weights is None else weights
    X, alpha = [cp.Variable((p, p), symmetric=True) for _ in S], np.broadcast_to(alpha, S.shape)
    cost = 0
    for k in range(count):
        cost += weights[k] * (cp.trace(S[k] @ X[k]) - cp.log_det(X[k]))
        cost += cp.sum(cp.multiply(alpha[k] * penalised, cp.abs(X[k])))
    if link == "group":
        norms = cp.norm(cp.vstack([cp.vec(x, "C") for x in X]), 2, axis=0)
        cost += norms @ (coupling * coupled).ravel()
    for k, m in [] if link == "group" else pairs(link, count):
        cost += cp.sum(cp.multiply(coupling * coupled, cp.abs(X[k] - X[m])))
    _minimise(cost)
    return np.stack([x.value for x in X])


def latent_objective(sparse, low_rank, S, alpha, rank_penalty, penalize_diagonal=False):
    sparse, low_rank = (array(x) if hasattr(x, "detach") else x for x in (sparse, low_rank))
    penalised, _ = masks(len(S), penalize_diagonal)
    fit = (S * (sparse - low_rank)).sum() - _logdet(sparse - low_rank)
    return fit + _charge(alpha, abs(sparse) * penalised) + rank_penalty * np.trace(low_rank)


def latent_by_cvxpy(S, alpha, rank_penalty, penalize_diagonal=False):
    A, L = cp.Variable(S.shape, symmetric=True), cp.Variable(S.shape, PSD=True)
    penalised, _ = masks(len(S), penalize_diagonal)
    lasso = cp.sum(cp.multiply(alpha * penalised, cp.abs(A)))
    _minimise(cp.trace(S @ (A - L)) - cp.log_det(A - L) + lasso + rank_penalty * cp.trace(L))
    values, vectors = np.linalg.eigh(L.value)
    return A.value, vectors * values.clip(0) @ vectors.T
