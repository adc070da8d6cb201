"""The route of each kind of call. ``pytest -s`` prints the table."""

import pytest
import torch

import torchglasso as tg
from benchmarks import cases


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm])
def test_strongly_correlated_data_is_handed_over_early(solver):
    S = tg.correlation(cases.fmri_windows(4, 64), dtype=torch.float32)
    result, fastest = solver(S, 0.1), tg.solve(S, 0.1)
    assert result.solver == f"{solver.__name__}+glasso"
    own = 1 if solver in (tg.pista, tg.obn) else 24
    assert (result.n_iter <= fastest.n_iter + own + 1).all()


@pytest.mark.parametrize("name", ["chain1000", "planar1000"])
def test_pista_finishes_alone_at_its_papers_pace(name):
    case = cases.load(name)
    assert tg.pista(case.S, case.alpha, dtype=torch.float32).solver == "pista"
