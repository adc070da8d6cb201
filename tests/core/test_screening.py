"""Screening finds exactly the connected components, and groups them without much padding."""

import numpy as np
import pytest
import torch
from scipy.sparse.csgraph import connected_components

from torchglasso._core.layout import group_by_size
from torchglasso._core.problem import Problem
from torchglasso._core.screening import can_gain_by_splitting, connected, group_overhead
from torchglasso._core.settings import Settings


@pytest.mark.parametrize("degree", [0, 0.5, 1, 2, 50])
@pytest.mark.parametrize("native", [False, True])
def test_components_match_scipys(device, degree, native, dtype):
    upper = np.triu(np.random.default_rng(0).uniform(size=(4, 150, 150)) < degree / 150, 1)
    graphs = upper | upper.mT
    problem = Problem(np.eye(150) + 0.2 * graphs, 0.1, Settings(device=device, dtype=dtype), native)
    labels = problem.check().components if native else connected(problem.S.abs() > problem.penalty)
    for ours, graph in zip(labels, graphs, strict=True):
        theirs = connected_components(graph)[1]
        np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
    assert len(np.unique(labels)) == sum(len(np.unique(member)) for member in labels)


def test_blocks_of_like_size_share_a_group():
    sizes = [100, 1, 90, 40, 2, 1, 9, 16]
    labels = np.repeat(np.arange(len(sizes)), sizes)[None]
    groups = group_by_size(labels, np.array([True]))
    assert [sorted(group.size) for group in groups] == [[90, 100], [40], [2, 9, 16]]


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([40, 25, 17, 9, 2, 1], [[2, 9, 17, 25, 40]]),
        ([500, 370, *[20] * 50], [[370, 500], [20] * 50]),
        ([900, 600, 300, 300], [[900], [600], [300, 300]]),
        ([520, 100, *[1] * 4], [[624]]),
    ],
)
def test_where_launches_cost_a_group_must_save_more_than_they_do(sizes, expected):
    labels = np.repeat(np.arange(len(sizes)), sizes)[None]
    groups = group_by_size(labels, np.array([True]), overhead=2**27)
    assert [sorted(group.size) for group in groups] == expected


def test_a_small_batch_on_a_device_is_not_screened_at_all():
    small, large = (torch.empty(16, p, p, device="meta") for p in (128, 256))
    assert not can_gain_by_splitting(small, group_overhead(small))
    assert can_gain_by_splitting(large, group_overhead(large))
