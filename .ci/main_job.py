"""What a new user does, with only the required dependencies.

Usage: main_job.py CODE [MODULE ...]. CODE is the C++ that should run: "source", "none", "prebuilt",
or one level of that. Each MODULE must still be importable beside the package.
"""

import importlib
import io
import os
import sys
import warnings

import torch

import torchglasso as tg
from torchglasso._kernels.operators import build, prebuilt

code, *neighbours = sys.argv[1:]
solver = "dual_gradient" if code == "none" else "glasso"
warnings.simplefilter("error", tg.ConvergenceWarning)
assert "-packages" in tg.__file__  # It is installed, and is not the checkout.
for name in neighbours:
    assert "torchglasso" not in importlib.import_module(name).__file__

truth = tg.datasets.chain(80)
X = tg.datasets.sample(truth, 400, seed=0)
S = tg.correlation(X)
result = tg.solve(S, 0.3)
assert result.solver == solver
assert tg.metrics.edge_recall(result, truth) == 1
for other in (tg.pista(S.float(), 0.3), tg.sting(X, 0.3), tg.path(S, [0.5, 0.3])[1]):
    assert abs(other.objective - result.objective) < 1e-2
assert tg.sting(X, 0.3).to_scipy().shape == (80, 80)
assert (
    len(
        tg.select.ebic(
            tg.correlation(X[:, :20], method="spearman"), 400, n_alphas=10
        ).result.edges()
    )
    >= 19
)
assert tg.graphs.graphical_group_lasso(S, 0.5).converged
if solver == "glasso":
    assert len(tg.graphs.neighborhood_lasso(S, 0.3).edges()) >= 79
    loaded = {name: build.load(name) for name in build.LIBRARIES}
    level = prebuilt.level() if code == "prebuilt" else code
    assert code == "source" or all(loaded[x] == prebuilt.path(x, level) for x in loaded), loaded

pair = tg.correlation(X[:, :12].view(2, 200, 12))
family, slow = (tg.models.joint(pair, 0.1, 0.1, solver=x) for x in ("auto", "dual_gradient"))
assert abs(family.objective - slow.objective) < 1e-5
assert tg.inference.edge_tests(S).significant.diagonal(1).all()
assert tg.inference.centrality(result).betweenness.max() > 100

layer = tg.nn.SparsePrecision(0.3, learn_alpha=True)
layer(S.float()).square().sum().backward()
assert layer.log_factor.grad < 0
assert (
    tg.nn.SparseGaussianMixture(2, 5, 0.1)
    .fit(X[:, :5], seed=0, tol=0.01)
    .log_prob(X[:, :5])
    .isfinite()
    .all()
)

points = X[:, :12].float().requires_grad_()
mixture = tg.nn.SparseGaussianMixture(2, 12, 0.1)
mixture(points, torch.arange(400) % 2).mean().backward()
assert points.grad.isfinite().all()
assert points.grad.any()
torch.testing.assert_close(mixture.freeze(sparse=True)(points), mixture.eval()(points))

# An exception in C++ must reach Python, whichever runtime threw it. Under Wine 8, any exception
# of torch's breaks the process, even with no library of ours in it.
under_wine = sys.platform == "win32" and "WINEPREFIX" in os.environ
if solver == "glasso" and not under_wine:
    nothing = torch.zeros(1, 1).expand(2**24, 2**24)
    try:
        torch.ops.torchglasso_layers.moments(nothing, None, 0.0)
    except RuntimeError:
        pass
    else:
        raise AssertionError("A petabyte was allocated.")

file = io.BytesIO()
torch.save(result, file)
assert torch.load(io.BytesIO(file.getvalue())).edges() == result.edges()

for call, message in [
    (lambda: tg.plot, "pip install matplotlib"),
    (lambda: tg.pista(S, 0.3, device="cuda:99"), "not available"),
]:
    try:
        call()
    except (ImportError, ValueError) as error:
        explained = message in str(error)
    else:
        explained = False
    assert explained, message
print(f"torch {torch.__version__}: {result}")
