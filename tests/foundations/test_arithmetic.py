"""TF32 and bfloat16 products: ours are guarded from them, and the user's are allowed for."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._foundations import arithmetic

from ..problems import assert_valid

B = torch.backends
SETTINGS = {
    "allow_tf32": lambda: setattr(B.cuda.matmul, "allow_tf32", True),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "fp32_precision": lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
    "inherited": lambda: setattr(B, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def default_flags_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    B.fp32_precision = B.cuda.matmul.fp32_precision = B.mkldnn.matmul.fp32_precision = "none"


def flags():
    found = [B.cuda.matmul.fp32_precision, B.mkldnn.matmul.fp32_precision]
    for read in (lambda: B.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision):
        try:
            found.append(read())
        except RuntimeError:
            found.append("the two kinds of flag disagree")
    return found


@pytest.mark.parametrize("name", SETTINGS)
def test_the_guard_moves_both_kinds_of_flag_and_puts_them_back(name):
    SETTINGS[name]()
    before, guard = flags(), arithmetic._IEEE_PRODUCTS
    for kind in ("cuda", "cpu"):
        guard.hold(kind)
    for _ in range(2):
        assert flags() == ["ieee", "ieee", False, "highest"]
        guard.release()
    assert flags() == before
    B.fp32_precision = "ieee"
    assert (B.cuda.matmul.fp32_precision == "ieee") == (name == "inherited")


def weighted_covariance(bits):
    """Form (wX)ᵀX as a tensor core does: it keeps so many bits of each factor's mantissa."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6, 12)).astype(np.float32)
    factors = (rng.uniform(size=(6, 1)).astype(np.float32) * X), X
    left, right = ((x.view(np.int32) & -(1 << 23 - bits)).view(np.float32) for x in factors)
    S = left.T @ right
    assert np.abs((S - S.T) / np.sqrt(np.outer(S.diagonal(), S.diagonal()))).max() > 2**-bits / 4
    return S


def test_a_covariance_from_tf32_is_symmetric_enough(solver):
    assert_valid(solver(weighted_covariance(10), 0.5))


def test_one_from_bfloat16_is_while_the_flags_ask_for_that():
    S = weighted_covariance(7)
    with pytest.raises(ValueError, match="not symmetric"):
        tg.solve(S, 0.5)
    SETTINGS["medium"]()
    assert_valid(tg.solve(S, 0.5))
