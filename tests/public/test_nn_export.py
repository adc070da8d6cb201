"""Exported models hold no solver, take any batch size, and run where torchglasso is not."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchglasso.nn import FeaturePrecision

from .test_nn_frozen import P, mixture, walks

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


class Scoring(torch.nn.Module):
    def __init__(self, layer, method="log_prob"):
        super().__init__()
        self.layer, self.method = layer, method

    def forward(self, X):
        return getattr(self.layer, self.method)(X)


def patches(**options):
    X = walks(2, 3, 80)
    return FeaturePrecision(P, 0.3, batch_shape=(2, 3), **options).update(X).eval(), X


def fitted():
    model, X = mixture(alpha_rule="inverse_share")
    return model.fit(X, seed=0, debias=True), X


def ill_conditioned():
    Z = walks(300, p=P // 2)
    X = torch.cat([Z, Z + 1e-2 * walks(300, p=P // 2, seed=1)], 1)
    return FeaturePrecision(P, 1e-4).update(X).eval(), X


LAYERS = {
    "patches": patches,
    "Student's patches": lambda: patches(df=5, scale="mean", shrinkage="oas", wait=False),
    "ill-conditioned": ill_conditioned,
    "mixture": mixture,
    "fitted": fitted,
    "tied": lambda: mixture(pooling=1, learn_alpha=True),
}
FORMS = {
    "layer": lambda layer: Scoring(layer).eval(),
    "dense": lambda layer: layer.freeze(False),
    "sparse": lambda layer: layer.freeze(True),
}


def exported(module, X, **options):
    free = ({X.ndim - 2: torch.export.Dim("n")},)
    return torch.export.export(module, (X[..., :5, :].clone(),), dynamic_shapes=free, **options)


def assert_plain(program):
    assert not [node for node in program.graph.nodes if "torchglasso" in str(node.target)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", LAYERS)
def test_an_exported_program_gives_the_layer_s_scores(name, form):
    layer, X = LAYERS[name]()
    program = exported(FORMS[form](layer), X)  # The layer has not been called yet.
    assert_plain(program)
    assert "linalg_chol" not in str(program.graph)
    for points in (X, X[..., :1, :]):
        torch.testing.assert_close(
            program.module()(points), layer.log_prob(points), rtol=1e-4, atol=0
        )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["patches", "mixture"])
def test_a_strict_export(name, form):
    layer, X = LAYERS[name]()
    program = exported(FORMS[form](layer), X, strict=True)
    assert_plain(program)
    torch.testing.assert_close(program.module()(X), layer.log_prob(X), rtol=1e-4, atol=0)


def test_every_method_exports_and_follows_the_buffers():
    (model, X), (features, sets) = mixture(), patches()
    model(X), features(sets)
    model.means.data.add_(0.5)
    features.running_covariance = 2 * features.running_covariance
    cases = [(model, x, X) for x in ("forward", "predict", "predict_proba")]
    for layer, method, points in [
        *cases,
        (features, "forward", sets),
        (model.freeze(), "mahalanobis", X),
    ]:
        program = exported(module := Scoring(layer, method), points)
        assert_plain(program)
        torch.testing.assert_close(program.module()(points), module(points))


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_frozen_module_compiles_and_maps(is_sparse):
    layer, X = mixture()
    frozen = layer.freeze(is_sparse)
    compiled = torch.compile(frozen, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(X), frozen(X))
    (expected,) = torch.autograd.grad(frozen(X.requires_grad_()).sum(), X)
    torch.testing.assert_close(torch.func.grad(lambda x: frozen(x).sum())(X), expected)


def write_cases(folder):
    """Save each form as ONNX and as a program, beside points and the layer's own scores."""
    names = []
    for name in ("patches", "Student's patches", "ill-conditioned", "mixture", "tied"):
        layer, X = LAYERS[name]()
        for form in FORMS:
            stem, module = f"{len(names)}", FORMS[form](layer)
            free = ({X.ndim - 2: torch.export.Dim("n")},)
            example = (X[..., :5, :].clone(),)
            path = folder / f"{stem}.onnx"
            torch.onnx.export(module, example, path, dynamic_shapes=free, verbose=False)
            torch.export.save(exported(module, X), folder / f"{stem}.pt2")
            np.savez(folder / stem, points=X.numpy(), scores=layer.log_prob(X).numpy())
            names.append(f"{name}, {form}")
    (folder / "names.json").write_text(json.dumps(names))


@pytest.mark.slow
def test_served_in_a_fresh_environment(tmp_path):
    write_cases(tmp_path)
    script = Path(__file__).parents[2] / ".ci" / "served.py"
    subprocess.run([sys.executable, script, tmp_path], check=True)
