"""The joint models' proximal kernel, alone and in whole solves."""

import pytest
import torch

import torchglasso as tg
from torchglasso._kernels.common import dispatch
from torchglasso._kernels.plain.links import Link

from ..families import LINKS, family
from ..models.test_links import assert_optimal, random_inputs


@pytest.mark.parametrize(("count", "spread"), [(1, 1), (2, 0), (3, 4), (6, 1)])
@pytest.mark.parametrize("link", Link)
def test_the_step_is_exact(device, link, count, spread, dtype):
    inputs = [x.to(device) for x in random_inputs(count, 19, dtype, spread, count != 3)]
    split = dispatch.split_for(inputs[0].device, count)
    assert split.__module__.endswith("fused.split")
    assert_optimal(link, inputs, split(link, *inputs))


@pytest.mark.parametrize("link", LINKS)
def test_a_whole_solve(device, plain, link, dtype):
    options = {"link": link, "solver": "dual_gradient", "device": device, "dtype": dtype}
    result = tg.models.joint(family(3, 7), 0.1, 0.05, **options)
    expected = plain(tg.models.joint, family(3, 7), 0.1, 0.05, **options)
    assert result.converged
    torch.testing.assert_close(result.precision, expected.precision, atol=0.01, rtol=0)
