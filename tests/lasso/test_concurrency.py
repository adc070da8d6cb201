"""Calls from several threads at once, and from DataLoader workers."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchglasso as tg

from ..problems import factor_model
from ..processes import python

CALLS = [
    lambda S: tg.solve(S, 0.2).precision,
    lambda S: tg.pista(S[:20, :20].float(), 0.2).precision,
    lambda S: tg.dpglasso(S[:40, :40], 0.2).precision,
    lambda S: tg.graphs.symmetric_lasso(S, 0.4).weights,
    lambda S: tg.sting(S[1:], 0.95).precision.to_dense(),
    lambda S: torch.func.grad(lambda x: tg.solve(x, 0.2).precision.sum())(S[:20, :20]),
]


@pytest.mark.parametrize("count", [1, 8])
def test_threads_get_the_answers_of_a_loop(count, threads):
    threads(count)
    jobs = [
        (call, torch.tensor(factor_model(200, 60, seed))) for seed in range(3) for call in CALLS
    ]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: job[0](job[1]), jobs))
    torch.testing.assert_close(found, [call(S) for call, S in jobs], rtol=1e-3, atol=1e-3)


LOADER = """
import sys, torch, torchglasso as tg

def solved(batch):
    return tg.solve(torch.stack(batch), 0.3), tg.graphs.neighborhood_lasso(batch[0], 0.3)

if __name__ == "__main__":
    torch.set_num_threads(8)
    truth = tg.datasets.chain(200)
    matrices = list(tg.correlation(tg.datasets.sample(truth.expand(4, 200, 200), 100, seed=0)))
    expected = [solved(matrices[:2]), solved(matrices[2:])]  # The parent's threads are now running.
    loader = torch.utils.data.DataLoader(
        matrices, 2, num_workers=1, collate_fn=solved, multiprocessing_context=sys.argv[1]
    )
    for (result, graph), (ours, our_graph) in zip(loader, expected, strict=True):
        torch.testing.assert_close(result.objective, ours.objective)
        torch.testing.assert_close(graph.weights, our_graph.weights)
    print("same")
"""


@pytest.mark.parametrize(
    "start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_data_loader_workers(start, tmp_path):
    (tmp_path / "load.py").write_text(LOADER)
    assert "same" in python(str(tmp_path / "load.py"), start, PYTHONPATH=".")
