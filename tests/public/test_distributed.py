"""Two real processes on loopback, against the one-process answers. The checks are in ``ranks``."""

import sys

import numpy as np
import torch

import torchglasso as tg
from torchglasso._foundations.team import Team

from .. import ranks
from ..processes import python
from ..second_device import second_device


def torchrun(*arguments):
    launch = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return python(
        *("-m", "torch.distributed.run", "--nproc-per-node=2", *launch, *arguments),
        GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo",
        PYTHONPATH=".",
    )


def test_two_ranks_match_one_process():
    output = torchrun("-m", ranks.__name__)
    for check in ranks.CHECKS:
        assert output.count(f"passed {check.__name__}\n") == 2


def test_the_example():
    assert "2 process(es)" in torchrun("examples/many_processes.py")


def test_with_no_group_one_process_does_it_all():
    torch.testing.assert_close(tg.distributed.correlation(ranks.X), tg.correlation(ranks.X))
    torch.testing.assert_close(
        tg.distributed.solve(ranks.BATCH, 0.1).precision, tg.solve(ranks.BATCH, 0.1).precision
    )


def test_work_is_shared_by_cost():
    team, costs, loads = Team(), np.array([1.0, 8, 1, 2, 4, 4, 3, 1]), []
    team.size = 3
    for team.rank in range(3):
        loads.append(costs[team.share(costs)].sum())
    assert loads == [8, 8, 8]


def test_a_group_that_serves_one_device_reduces_the_hosts_tensors_there(monkeypatch):
    def all_reduce(tensor, *_):
        assert tensor.device.type == "meta"
        tensor.mul_(2)

    team, values = Team(), torch.tensor([1.0, 2.0])
    team.size = 2
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda _: "meta:nccl")
    monkeypatch.setattr(torch.distributed, "all_reduce", all_reduce)
    with second_device():
        assert team.sum(values).tolist() == team.max(values).tolist() == [2, 4]
        assert team.sum(values).is_cpu
