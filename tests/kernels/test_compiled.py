"""What the compiler makes of the kernels, for real targets. No GPU is needed."""

import pytest
import torch

from ..interpreter import INTERPRETED

triton = pytest.importorskip("triton")
if INTERPRETED:
    pytest.skip("the interpreter compiles nothing", allow_module_level=True)

import triton.language as tl  # noqa: E402

from . import compiled  # noqa: E402

pytestmark = pytest.mark.compiles
each_target = pytest.mark.parametrize("target", ["75", "80", "90", "100", "gfx942"])
LEAST_SHARED_MEMORY = 48 * 1024


@each_target
def test_the_on_chip_kernels(target):
    variants = list(compiled.on_chip_variants(target))
    assert len(variants) == 2 * 5
    assert [v for v in variants if v.faults or v.shared > LEAST_SHARED_MEMORY] == []
    if target in ("80", "90"):
        assert [v for v in variants if v.spilled and "float32" in v.name] == []


@each_target
def test_the_tiled_kernels(target):
    variants = list(compiled.tiled_variants(target))
    assert len(variants) == 2 * 30
    assert [v for v in variants if v.faults or v.spilled or v.shared > LEAST_SHARED_MEMORY] == []


@triton.jit
def careless(pointer):
    places = pointer + tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    matrix, bound = tl.load(places), 0.1
    narrow = matrix.to(tl.float32)
    tl.store(places, tl.dot(narrow, narrow) * (matrix + bound))


def test_the_checks_find_what_they_look_for():
    launch = (torch.zeros(256, dtype=torch.float64),), {"enable_fp_fusion": False}
    code = compiled.compile_launch(careless, *launch, "80").asm
    assert compiled.faults(code, torch.float64) == [
        "a product is not IEEE",
        "a float64 kernel holds float32",
        "the constant 0.10000000149011612 was narrowed",
    ]
