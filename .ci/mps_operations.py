"""Check that the oldest torch has, for Apple's GPU, each operation that the library sends there.

The stand-in for a second device records them, and the macOS wheel's headers list what MPS has.
"""

import re
import sys
from unittest import mock

import torch
from wheels import ROOT, TARGETS, torch_for

import torchglasso as tg

sys.path.insert(0, str(ROOT))
from tests import second_device

HEADERS = torch_for(TARGETS["macos"]) / "include" / "ATen" / "ops"
KINDS = "mps", "compositeexplicitautograd", "compositeimplicitautograd"


def job(X: torch.Tensor) -> None:
    for solver in (tg.solve, tg.pista, tg.gista, tg.dual_gradient):
        solver(tg.correlation(X), 0.2).precision.sum().backward()
    S = tg.empirical_covariance(X.detach())
    tg.refit(S, tg.solve(S, 0.3, scale="mean", shrinkage="oas")).log_prob(X)
    mixture = tg.nn.SparseGaussianMixture(2, 8, 0.1, scale="mean").to(X.device)
    mixture(X, X[:, :2].softmax(1)).mean().backward()
    features = tg.nn.FeaturePrecision(8, 0.1).to(X.device)
    features(X).sum().backward()
    for layer in (mixture.update(X, X[:, :2].softmax(1)), features.update(X)):
        layer.eval().log_prob(X)
        layer.freeze(sparse=True)(X)


def is_on_mps(name: str) -> bool:
    """A structured operation's generic form only calls the device's own, so it does not count."""
    stem = name.rstrip("_")
    generic = ["compositeexplicitautogradnonfunctional"] * (
        not (HEADERS / f"{stem}_meta.h").exists()
    )
    headers = (HEADERS / f"{stem}_{kind}_dispatch.h" for kind in (*KINDS, *generic))
    return any(x.exists() and re.search(rf" {name}\(", x.read_text()) for x in headers)


def recorded(func, args, kwargs, dispatch=second_device.dispatch):
    if any(isinstance(x, second_device.Away) for x in torch.utils._pytree.tree_leaves(args)):
        names.add(func.overloadpacket.__name__)
    return dispatch(func, args, kwargs)


names: set[str] = set()
samples = tg.datasets.sample(tg.datasets.chain(8), 100, seed=0).float()
with mock.patch.object(second_device, "dispatch", recorded), second_device.second_device() as away:
    job(samples.to(away).requires_grad_())
if missing := sorted(name for name in names if not is_on_mps(name)):
    sys.exit(f"MPS lacks {', '.join(missing)}.")
print(f"MPS has all {len(names)} operations.")
