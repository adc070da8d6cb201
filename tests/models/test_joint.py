"""``joint`` against cvxpy, and the contract that every solver keeps."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._kernels.operators import build

from ..families import LINKS, family, joint_by_cvxpy, joint_objective
from ..problems import array, assert_valid, factor_model, shuffled_blocks

each_link = pytest.mark.parametrize("link", LINKS)


@pytest.fixture(params=["glasso", "dual_gradient"])
def joint(request, device):
    return functools.partial(tg.models.joint, solver=request.param, device=device)


def _per_edge(seed):
    half = np.random.default_rng(seed).uniform(0, 0.1, (6, 6))
    return half + half.T


CASES = {
    "plain": (family(3, 6), 0.1, 0.05, {}),
    "weights": (family(4, 6), 0.1, 0.1, {"weights": [0.3, 1, 2, 7]}),
    "penalised": (family(2, 6), 0.1, 0.05, {"penalize_diagonal": True, "weights": [3, 0.5]}),
    "coupled": (family(3, 6), 0.1, 0.1, {"couple_diagonal": True, "weights": [1, 2, 3]}),
    "both": (family(3, 6), 0.1, 0.2, {"couple_diagonal": True, "penalize_diagonal": True}),
    "no alpha": (family(3, 6), 0, 0.1, {}),
    "singular, no alpha": (np.stack([factor_model(6, 5, k) for k in range(4)]), 0, 0.3, {}),
    "per edge": (family(3, 6), _per_edge(0), _per_edge(1), {}),
    "per class": (family(3, 6), np.array([0.02, 0.1, 0.3])[:, None, None], 0.05, {}),
    "scales": (family(3, 6) * np.array([0.1, 1, 30])[:, None, None], 0.03, 0.05, {}),
    "no edges": (family(3, 4) * [[[1]], [[1.2]], [[3]]], 5, 0.2, {"couple_diagonal": True}),
    "one variable": (np.array([[[1.0]], [[1.1]], [[4.0]]]), 0.1, 0.2, {"couple_diagonal": True}),
    "one class": (family(1, 6), 0.1, 0.05, {}),
    "constant": (
        np.stack([np.diag([1.0, 0, 2]), factor_model(3, 9)]),
        0.1,
        0.2,
        {"couple_diagonal": True},
    ),
}


@functools.cache
def optimum(name, link):
    S, alpha, coupling, options = CASES[name]
    return joint_by_cvxpy(S, alpha, coupling, link, **options)


@each_link
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_cvxpy(joint, name, link, dtype):
    *problem, options = CASES[name]
    result = joint(*problem, link=link, dtype=dtype, **options)
    assert_valid(result)
    assert result.converged
    value, best = (
        joint_objective(x, *problem, link, **options)
        for x in (result.precision, optimum(name, link))
    )
    size = problem[0][..., 0].size
    assert -1e-6 <= (value - best) / size <= float(result.gap) + 1e-14
    assert float(result.objective) == pytest.approx(value, abs=size * 100 * torch.finfo(dtype).eps)


@each_link
@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_an_early_stop_is_valid_and_certified(joint, link, max_iter):
    *problem, options = CASES["weights"]
    with pytest.warns(tg.ConvergenceWarning, match="Raise max_iter"):
        result = joint(*problem, link=link, max_iter=max_iter, tol=1e-14, **options)
    assert_valid(result)
    value, best = (
        joint_objective(x, *problem, link, **options)
        for x in (result.precision, optimum("weights", link))
    )
    assert (value - best) / 24 <= float(result.gap) < np.inf
    assert float(result.objective) == pytest.approx(value)


@each_link
def test_with_no_coupling_it_is_solve(joint, link):
    S = family(3, 20)
    result = joint(S, 0.1, 0, link=link, tol=1e-16)
    alone = tg.solve(S, 0.1, penalize_diagonal=False, tol=1e-16)
    np.testing.assert_allclose(array(result.precision), alone.precision, atol=1e-6)
    assert torch.equal(result.precision.cpu() == 0, alone.precision == 0)


@pytest.mark.parametrize("link", ["fused", "sequence"])
def test_ties_are_exact(joint, link, dtype):
    spread = np.linspace(0.3, 7, 12)
    S = family(4, 12) * np.outer(spread, spread)
    steps = array(joint(S, 0.3, 0.2, link=link, dtype=dtype).precision).clip(-1, 1)
    tied, edges = steps[1:] == steps[:-1], steps[1:] != 0
    assert 0.1 < tied[edges].mean() < 0.9
    assert not (~tied & (abs(np.diff(steps, axis=0)) < 1e-7)).any()

    same = joint(S, 0.3, np.inf, link=link, couple_diagonal=True, dtype=dtype)
    assert (same.precision == same.precision[0]).all()
    pooled = tg.solve(S.mean(0), 0.3, penalize_diagonal=False)
    np.testing.assert_allclose(array(same.precision[0]), pooled.precision, atol=0.02)


@each_link
def test_screening_is_exact(joint, link):
    S = np.stack([shuffled_blocks([1, 1, 2, 9, 20])] * 3) * [[[1]], [[0.9]], [[1.2]]]
    history = []
    split = joint(S, 0.05, 0.1, link=link, couple_diagonal=True, callback=history.append)
    whole = joint(S, 0.05, 0.1, link=link, couple_diagonal=True, screen=False)
    assert len({dual.shape[-1] for *_, dual in split._start.pending.args[0]}) == 3
    assert float(split.objective) == pytest.approx(float(whole.objective), abs=2e-6)
    assert float(history[-1].objective) == pytest.approx(float(split.objective))


@each_link
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(joint, link, scale, dtype):
    S = family(3, 10)
    scaled = joint(S * scale, 0.1 * scale, 0.05 * scale, link=link, dtype=dtype)
    expected = joint(S, 0.1, 0.05, link=link).precision
    np.testing.assert_allclose(array(scaled.precision) * scale, array(expected), atol=0.02)


@each_link
@pytest.mark.parametrize(
    ("scales", "weights"), [([1, 4e6, 1e-3], [1, 1, 1]), ([1, 1, 1], [12, 30_000, 0.01])]
)
def test_classes_of_very_different_scale_or_size(joint, link, scales, weights):
    S = family(3, 15, n=60) * np.array(scales)[:, None, None]
    result = joint(S, 0.05, 0.05, link=link, weights=weights)
    best = tg.models.joint(S, 0.05, 0.05, link=link, weights=weights, tol=1e-14)
    assert_valid(result)
    unit = np.array(scales)[:, None, None]
    np.testing.assert_allclose(
        array(result.precision) * unit, array(best.precision) * unit, atol=0.02
    )


@each_link
def test_a_batch_and_its_bad_members(joint, link):
    S = np.stack([family(2, 8, seed=seed) for seed in range(6)]).reshape(2, 3, 2, 8, 8)
    alpha = np.array([0.05, 0.1, 0.9]).reshape(3, 1, 1, 1)
    S[1, 0, 1, 2, 2] = np.nan
    with pytest.raises(ValueError, match=r"in class 1 in batch member \(1, 0\)"):
        joint(S, alpha, 0.05, link=link)
    batch = joint(S, alpha, 0.05, link=link, on_error="nan")
    assert batch.converged.tolist() == [[True] * 3, [False, True, True]]
    assert batch.precision[1, 0].isnan().all()
    alone = joint(S[1, 1], 0.1, 0.05, link=link)
    torch.testing.assert_close(batch[1, 1].precision, alone.precision, atol=1e-3, rtol=0)
    assert joint(S[:0], 0.1, 0.1, link=link).precision.shape == (0, 3, 2, 8, 8)


@each_link
def test_warm_starts(joint, link):
    S = family(3, 25)
    cold = joint(S, 0.1, 0.05, link=link)
    assert joint(S, 0.1, 0.05, link=link, init=cold).n_iter == 0
    for init in (cold, cold.precision, pickle.loads(pickle.dumps(cold)), np.eye(25) * 1e3):
        moved = joint(S, 0.02, 0.01, link=link, init=init)
        assert float(moved.objective) == pytest.approx(
            float(joint(S, 0.02, 0.01, link=link).objective), abs=1e-6
        )
    with pytest.raises(ValueError, match="init is not positive definite"):
        joint(S, 0.1, 0.05, link=link, init=-np.eye(25))


@each_link
def test_indefinite_classes(joint, link):
    bad = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    S = np.stack([bad, np.eye(3)])
    result = joint(S, 0.3, 0.2, link=link)
    best = joint_objective(joint_by_cvxpy(S, 0.3, 0.2, link), S, 0.3, 0.2, link)
    assert float(result.objective) == pytest.approx(best, abs=1e-5)
    with pytest.raises(tg.UnboundedError, match="larger alpha"):
        joint(S, 0.05, 0.05, link=link)
    with pytest.raises(tg.UnboundedError):
        joint(np.stack([factor_model(6, 4)] * 2), 0, 0, link=link)


def test_forced_zeros(joint):
    alpha = np.full((3, 8, 8), 0.01)
    alpha[1, 0, 1:] = alpha[1, 1:, 0] = np.inf
    for link in LINKS:
        precision = joint(family(3, 8), alpha, 0.01, link=link).precision
        assert precision[:, 0, 1:].count_nonzero(1).cpu().sign().tolist() == [1, 0, 1]


def test_tables_are_matched_by_name():
    S, names = family(2, 4), list("abcd")
    first, second = (pd.DataFrame(x, names, names) for x in S)
    order = list("cadb")
    result = tg.models.joint([first, second.loc[order, order]], 0.05, 0.05)
    assert result.names == tuple(names)
    assert torch.equal(result.precision, tg.models.joint(S, 0.05, 0.05).precision)
    frame = result.to_pandas()
    assert frame.groupby("graph").size().tolist() == [len(edges) for edges in result.edges()]
    assert result[1].edges() == result.edges()[1]
    assert set(result.to_networkx()[0]) == set(names)
    assert int(result.shared.sum()) == 2 * (frame.groupby(["source", "target"]).size() == 2).sum()
    assert "link='group', classes=2" in repr(result)
    for other in (second.iloc[:3, :3], second.rename(index={"d": "e"}, columns={"d": "e"})):
        with pytest.raises(ValueError, match=r"'[de]'"):
            tg.models.joint([first, other], 0.05, 0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"S": np.eye(4)}, r"must be \(..., K, p, p\)"),
        ({"S": [np.eye(4), np.eye(3)]}, "have 4, 3 variables"),
        ({"S": [np.ones((20, 4)), np.ones((30, 4))]}, r"shape \(20, 4\).*tables of samples"),
        ({"S": np.stack([np.eye(4), np.diag([1.0, 1, 0, 1])])}, "variable 2 in class 1"),
        ({"alpha": [0.1, 0.2]}, "per class"),
        ({"coupling": -1}, "coupling is -1"),
        ({"coupling": np.nan}, "coupling is nan"),
        ({"coupling": np.ones((2, 1, 1))}, "per family"),
        ({"coupling": np.inf, "couple_diagonal": True}, "inf on the diagonal"),
        ({"weights": [1, 0]}, "weights is 0 in class 1"),
        ({"weights": [1, 2, 3]}, "each of the 2 classes"),
        ({"link": "chain"}, "'sequence'"),
        ({"solver": "pista"}, "'dual_gradient'"),
        ({"wait": False}, "has to wait"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        tg.models.joint(**{"S": family(2, 4), "alpha": 0.1, "coupling": 0.1} | changes)


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "3e7")
    with pytest.raises(MemoryError, match="joint model of 4 classes"):
        tg.models.joint(family(4, 300), 0.01, 0.01)


@each_link
def test_with_no_compiler(monkeypatch, link):
    expected = tg.models.joint(family(3, 8), 0.1, 0.05, link=link)
    monkeypatch.setitem(build._outcomes, "joint", build.BuildError("no compiler"))
    result = tg.models.joint(family(3, 8), 0.1, 0.05, link=link, solver="dual_gradient")
    torch.testing.assert_close(result.precision, expected.precision, atol=1e-3, rtol=0)


@pytest.mark.parametrize("count", [1, 3])
def test_eight_fmri_subjects(threads, count):
    threads(count)
    S = cases.fmri_subjects()[:8]
    result = tg.models.joint(S, 0.1, 0.1, tol=1e-6)
    assert result.solver == "glasso"
    excess = (joint_objective(result.precision, S, 0.1, 0.1) - 468.40037654) / 1600
    assert -1e-10 <= excess <= float(result.gap) <= 1e-6
    assert int(result.precision.count_nonzero()) == pytest.approx(58_778, rel=2e-3)
