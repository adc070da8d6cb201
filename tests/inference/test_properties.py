"""Inference on random tables: a clear refusal, or numbers that make sense."""

import contextlib
import re
import warnings

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchglasso as tg
from torchglasso import inference

from ..public.test_properties_around import table, tables
from ..random_problems import campaign
from .test_centrality import by_networkx, random_weights

small = tables.map(lambda x: x._replace(p=min(x.p, 8) + 1, n=x.n + 4, max_iter=min(x.max_iter, 50)))
alphas = st.sampled_from(["ebic", 0.1, 0.01, 2.0])
readings = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["pearson", "spearman", "kendall", "nonparanormal"]),
        "missing": st.sampled_from(["raise", "raise", "drop", "pairwise"]),
    }
)
REFUSALS = "too few|no solution|No permutation|complete row|rows? in common|together|needs at least"
ADVICE = (
    ".*(constant|no variance|no solution|too few|linear function|rows in common|rows have both)"
)


@contextlib.contextmanager
def answered_or_refused():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        warnings.filterwarnings("ignore", ADVICE)
        try:
            yield
        except ValueError as error:
            if not re.search(REFUSALS, str(error)):
                raise


def with_gaps(problem, missing):
    X = table(problem)
    gaps = np.random.default_rng(problem.seed).random(X.shape) < 0.05 * (missing != "raise")
    return X.masked_fill(torch.from_numpy(gaps), torch.nan)


@campaign
@given(problem=small, correction=st.sampled_from(["fdr", "holm"]), refit=st.booleans())
def test_edge_tests(problem, correction, refit, device):
    with answered_or_refused():
        S = tg.empirical_covariance(table(problem._replace(decades=0)))
        found = inference.edge_tests(S, correction=correction, refit=refit, device=device)
        assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()
        assert ((found.p_value <= found.adjusted_p_value) & (found.adjusted_p_value <= 1)).all()
        assert torch.equal(found.p_value, found.p_value.T)
        assert ((found.lower * found.upper > 0) | ~found.significant).all()


@campaign
@given(problem=small, alpha=alphas, paired=st.booleans(), reading=readings)
def test_compare(problem, alpha, paired, reading, device):
    other = problem._replace(seed=problem.seed + 1, n=problem.n + 7 * (not paired))
    groups = (with_gaps(x, reading["missing"]) for x in (problem, other))
    options = {"n_alphas": 12, "max_iter": problem.max_iter, "device": device} | reading
    with answered_or_refused():
        found = inference.compare(*groups, alpha=alpha, paired=paired, n_permutations=5, **options)
        assert found.n_permutations + found.n_failed == 5
        assert found.structure == found.edge_difference.abs().max()
        p_values = [found.structure_p_value, found.strength_p_value, *found.edge_p_value.flatten()]
        assert all(1 / (found.n_permutations + 1) <= p_value <= 1 for p_value in p_values)
        assert (found.edge_p_value[found.edge_difference == 0] == 1).all()


@campaign
@given(problem=small, alpha=alphas, reading=readings)
def test_stability(problem, alpha, reading, device):
    X = with_gaps(problem, reading["missing"])
    options = {"n_alphas": 12, "max_iter": problem.max_iter, "device": device} | reading
    with answered_or_refused():
        found = inference.stability(X, alpha=alpha, n_resamples=4, drops=[0.1, 0.3], **options)
        assert set(found.coefficient.values()) <= {0, 0.1, 0.3}
        for values in found.correlations.values():
            assert values.isnan().sum() >= found.n_failed
            assert not (values.abs() > 1).any()


@campaign
@given(p=st.integers(2, 25), density=st.floats(0, 1), tied=st.booleans(), seed=st.integers(0, 999))
def test_centrality(p, density, tied, seed):
    weights = random_weights(p, density, seed, tied)
    np.testing.assert_allclose(
        inference.centrality(weights).to_pandas(), by_networkx(weights), atol=1e-9
    )
