"""The proximal step, in torch and in C++, against its optimality conditions."""

import itertools

import numpy as np
import pytest
import torch

from torchglasso._kernels.operators import joint
from torchglasso._kernels.plain import links
from torchglasso._kernels.plain.links import Link

from ..families import pairs


def random_inputs(count, p, dtype, spread=1.0, per_class=True, seed=0):
    rng = np.random.default_rng(seed)

    def symmetric(classes):
        half = rng.normal(size=(2, classes, p, p))
        return half + half.swapaxes(2, 3)

    common = symmetric(1)
    alpha, coupling = abs(symmetric(count if per_class else 1)) / 4, abs(symmetric(1)) / count
    alpha[..., 0, :] = alpha[..., 0] = coupling[..., 1, :] = coupling[..., 1] = 0
    alpha[..., 2, 3] = alpha[..., 3, 2] = coupling[..., 2, 4] = coupling[..., 4, 2] = 1e18
    root = np.exp(spread * rng.normal(size=(2, count, p)))
    inverse = symmetric(count) / (root[..., None] * root[..., None, :])
    parts = common + symmetric(count) / 2, inverse / 4, root, alpha, coupling
    return [torch.tensor(x, dtype=dtype) for x in parts]


def assert_optimal(link, inputs, outputs):
    """v = dθ + u, with u in the dual's feasible set, and h(θ) = uᵀθ."""
    assert all(torch.equal(x, x.mT) for x in outputs)
    slack = 200 * torch.finfo(inputs[0].dtype).eps
    offset, inverse, root, alpha, c, theta, u = (
        x.cpu().double().numpy() for x in (*inputs, *outputs)
    )
    d, count, c = root[..., None] * root[..., None, :], u.shape[1], c[:, 0]
    np.testing.assert_allclose(d * theta + u, offset + d * inverse, atol=10 * slack)
    if link == Link.GROUP:
        tie = np.linalg.norm(theta, axis=1)
        assert (np.linalg.norm((abs(u) - alpha).clip(0), axis=1) <= c + slack).all()
    else:
        ends = pairs(link.name.lower(), count)
        tie = sum(abs(theta[:, k] - theta[:, m]) for k, m in ends)
        for chosen in itertools.product([False, True], repeat=count):
            broken = sum(chosen[k] != chosen[m] for k, m in ends)
            room = np.broadcast_to(alpha, u.shape)[:, chosen].sum(1) + c * broken
            assert (abs(u[:, chosen].sum(1)) <= room + slack).all()
    excess = (alpha * abs(theta) - u * theta).sum(1) + c * tie
    assert (abs(excess) <= slack * abs(theta).sum(1)).all()
    assert 0.1 < (theta != 0).mean() < 0.99


@pytest.mark.parametrize("spread", [0, 1, 4])
@pytest.mark.parametrize("count", [1, 2, 3, 9])
@pytest.mark.parametrize("link", Link)
@pytest.mark.parametrize("split", [links.split, joint.split], ids=["torch", "C++"])
def test_the_step_is_exact(split, link, count, spread, dtype):
    inputs = random_inputs(count, 19, dtype, spread, per_class=count != 3)
    assert_optimal(link, inputs, split(link, *inputs))


@pytest.mark.parametrize("link", Link)
def test_many_classes_agree(link):
    inputs = random_inputs(70, 8, torch.float64)
    for own, other in zip(links.split(link, *inputs), joint.split(link, *inputs), strict=True):
        torch.testing.assert_close(own, other, rtol=1e-9, atol=1e-11)
