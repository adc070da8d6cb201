"""What the compiler makes of the kernels, for real targets. No GPU is needed."""

import json

import pytest
import torch

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402

from ..processes import python  # noqa: E402
from . import compiled  # noqa: E402

pytestmark = pytest.mark.usefixtures("gpu")
# Every variant is compiled for the first, and a representative of each kernel for the others.
each_target = pytest.mark.parametrize("target", ["80", "90", "100", "gfx942"])
LEAST_SHARED_MEMORY = 48 * 1024


def variants_of(kernels, target):
    few = ["--few"] * (target != "80")
    lines = python("-m", compiled.__name__, target, "--only", kernels, *few).splitlines()
    variants = list(map(json.loads, lines))
    assert [v for v in variants if v["faults"] or v["shared"] > LEAST_SHARED_MEMORY] == []
    return variants


@each_target
def test_the_single_kernels(target):
    variants = variants_of("single-kernel", target)
    assert len(variants) == (4 * 5 if target == "80" else 3)
    if target in ("80", "90"):
        assert [v for v in variants if v["spilled"] and "float32" in v["name"]] == []


@each_target
def test_the_sweeps(target):
    variants = variants_of("sweeps", target)
    assert len(variants) == 21 * (2 if target == "80" else 1)
    assert [v for v in variants if v["spilled"] and "float32" in v["name"]] == []


@each_target
def test_the_layers_kernels(target):
    variants = variants_of("layers", target)
    assert len(variants) == 10 * (2 if target == "80" else 1)
    assert [v for v in variants if v["spilled"]] == []


@each_target
def test_the_tiled_kernels(target):
    variants = variants_of("tiled", target)
    assert len(variants) == 2 * (19 if target == "80" else 10)
    assert [v for v in variants if v["spilled"]] == []


@triton.jit
def careless(pointer):
    places = pointer + tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    matrix, bound = tl.load(places), 0.1
    narrow = matrix.to(tl.float32)
    tl.store(places, tl.dot(narrow, narrow) * (matrix + bound))


def test_the_checks_find_what_they_look_for():
    zeros = torch.zeros(256, dtype=torch.float64)
    code = careless.warmup(zeros, grid=(1,), enable_fp_fusion=False).asm
    assert compiled.faults(code, torch.float64) == [
        "a product is not IEEE",
        "a float64 kernel holds float32",
        "the constant 0.10000000149011612 was narrowed",
    ]
