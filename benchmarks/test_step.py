"""A mixture's training step, forward and backward, beside a plain mixture's."""

import pytest

from . import step


@pytest.mark.parametrize("name", ["The plain mixture", *step.LAYERS])
@pytest.mark.parametrize("shape", step.SHAPES, ids=lambda shape: "x".join(map(str, shape)))
def test_training_step(measure, device, shape, name):
    batches = step.batches_of(shape, device=device)
    mixture = step.plain_mixture
    if name in step.LAYERS:
        mixture = step.sparse_mixture(name, shape, device=device)

    measure(lambda: step.train(mixture, batches), group=f"ten steps of {shape}", rounds=5)

    assert all(part.grad.isfinite().all() and part.grad.any() for part in batches[0])
