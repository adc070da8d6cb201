"""Each engine of the joint and the latent models solves by itself, and not with its step gone."""

from unittest import mock

import pytest
import torch

import torchglasso as tg
from torchglasso._core.stepped import Stepped
from torchglasso.models._joint import dual_gradient, solve, sweeps
from torchglasso.models._latent import interior_point, model, solver

from ..families import family
from ..lasso.test_contract_engines import fails_when_idle
from ..problems import factor_model

JOINT = [
    sweeps.JointSweeps,
    sweeps.JointSweepsInFloats,
    sweeps.CautiousJointSweeps,
    dual_gradient.JointGradient,
    dual_gradient.WideJointGradient,
]


def assert_solves_alone(call, module, engine):
    expected = call()
    with mock.patch.object(module, "engines_for", return_value=[engine]):
        found = call()
    assert [leg.engine for leg in found.route] == [engine.title]
    assert found.converged
    torch.testing.assert_close(found.precision, expected.precision, rtol=0, atol=3e-3)


@pytest.mark.parametrize("method", JOINT)
@pytest.mark.parametrize("link", ["group", "fused"])
def test_a_joint_engine(method, link):
    def call():
        return tg.models.joint(family(3, 10), 0.1, 0.05, link=link)

    fails_when_idle(
        lambda: assert_solves_alone(call, solve, Stepped(method, is_patient=True)),
        lambda: mock.patch.object(method, "step"),
    )


@pytest.mark.parametrize(
    ("engine", "stepper"),
    [
        (Stepped(solver.LatentGradient, is_patient=True), solver.LatentGradient),
        (interior_point.InteriorPoint(), interior_point._Path),
    ],
)
def test_a_latent_engine(engine, stepper):
    def call():
        return tg.models.latent(factor_model(12, 200), 0.1, 0.3, max_iter=200)

    fails_when_idle(
        lambda: assert_solves_alone(call, model, engine), lambda: mock.patch.object(stepper, "step")
    )
