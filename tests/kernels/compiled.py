"""Compile every Triton kernel for one target, with no GPU: ``python -m tests.kernels.compiled 80``.

It prints each variant's registers, spills and shared memory, and what is wrong with its code.
"""

import itertools
import math
import re
import struct
import subprocess
import sys
import tempfile
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from torchglasso._kernels import fused, onchip
from torchglasso._kernels.exchange import LARGEST, METHODS
from torchglasso._kernels.fused import decisions, split
from torchglasso._kernels.links import Link

TYPES = [torch.float32, torch.float64]


class Variant(NamedTuple):
    name: str
    registers: int  # For each thread.
    spilled: int  # Bytes for each thread.
    shared: int  # Bytes.
    faults: list


def on_chip_calls(dtype, p):
    S = torch.zeros(2, p, p, dtype=dtype)
    options = {"method": "pista", "fallback": True, "tol": 1e-8, "max_iter": 9, "asymmetry": 0}
    onchip.solve(S, S, None, penalize_diagonal=True, **options)
    onchip.adjoint(S, S, S, S, penalize_diagonal=True, rtol=1e-7, max_steps=9)


def tiled_calls(dtype):
    A, step = torch.zeros(2, 100, 100, dtype=dtype), torch.zeros(2, dtype=dtype)
    for penalty in (A, A[:, :1, :1]):
        for kernel in (fused.subgradient, fused.pair_terms):
            kernel(A, A, A, penalty)
        fused.dual_curvature(A, A, A, A, penalty)
        for primal_trials, dual_trials in ((1, 1), (4, 2)):
            fused.pista_step(A, A, A, A, penalty, step, primal_trials)
            fused.gista_step(A, A, A, penalty, step, primal_trials)
            fused.dual_step(A, A, A, penalty, step, dual_trials)
    fused.pista_direction(A, A)
    for link, count in itertools.product(Link, (2, 36)):
        family = A[:1, None].expand(1, count, 100, 100)
        split.split(link, family, family, family[..., 0], family, family[:, :1])
    wide, info = step.double(), torch.zeros(4, dtype=torch.int32)
    for method in METHODS:
        decisions.accept(
            method, decisions.Search(step, wide, wide, wide), A, A, info, (wide,), wide
        )
    decisions.select(wide, A, A, A, A)
    decisions.choose_step(wide, step, *[wide] * 5)


def launches_of(call):
    """Return the launches that a call would make, so that they are compiled as they would be."""
    launches = []

    def record(kernel, *args, grid, warmup, **kwargs):
        launches.append((kernel, args, kwargs))

    with mock.patch.object(JITFunction, "run", record):
        call()
    return launches


def compile_launch(kernel, args, kwargs, arch):
    target = GPUTarget("cuda", int(arch), 32) if arch.isdigit() else GPUTarget("hip", arch, 64)
    backend = make_backend(target)
    if target.backend == "hip":  # ROCm's torch would not have asked for this.
        kwargs = {key: value for key, value in kwargs.items() if key != "maxnreg"}
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, *source = kernel._pack_args(backend, kwargs, *bind(*args, **kwargs))
    return triton.compile(ASTSource(kernel, *source), target=target, options=vars(options))


def resources(code):
    """Return the registers and the bytes spilled."""
    if "amdgcn" in code:
        keys = ("vgpr_count", "private_segment_fixed_size")
        return [int(re.search(rf"\.{key}:\s+(\d+)", code["amdgcn"])[1]) for key in keys]
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    found = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    return found["REG"], found["STACK"] + found["LOCAL"]


def faults(code, dtype):
    """Find coarse products, and float64 values that have been through float32."""
    found = []
    assembly = code["ptx"] if "ptx" in code else code["amdgcn"]
    if re.search(r"\.tf32|_xf32", assembly) or re.search(r"Precision = (?!ieee)", code["ttir"]):
        found.append("a product is not IEEE")
    if dtype == torch.float64 and re.search(r"[\sx<]f32\b", code["ttir"]):
        found.append("a float64 kernel holds float32")
    pattern = r"arith\.constant (?:dense<)?(-?\d\.[\d.eE+-]+|0x\w+)>? : (?:tensor<[\dx]+)?f64"
    for text in re.findall(pattern, code["ttir"]):
        hexadecimal = text.startswith("0x")
        value = struct.unpack(">d", bytes.fromhex(text[2:]))[0] if hexadecimal else float(text)
        # A decimal that was rounded to float32 fills those 24 bits, and is no longer that decimal.
        digits = math.frexp(value)[0]
        fills = math.isfinite(value) and (digits * 2**24).is_integer() and (digits * 2**12) % 1
        if fills and float(str(np.float32(value))) != value:
            found.append(f"the constant {value!r} was narrowed")
    return found


def variants(call, dtype, arch):
    for kernel, args, kwargs in launches_of(call):
        binary = compile_launch(kernel, args, kwargs, arch)
        name = f"{kernel.__module__.partition('_kernels.')[2]}.{kernel.__name__} {dtype}"
        name += "".join(f" {key}={value}" for key, value in kwargs.items() if key.isupper())
        yield Variant(
            name, *resources(binary.asm), binary.metadata.shared, faults(binary.asm, dtype)
        )


def on_chip_variants(arch):
    for dtype, p in itertools.product(TYPES, (16, 32, 64)):
        if p <= LARGEST[dtype]:
            yield from variants(lambda dtype=dtype, p=p: on_chip_calls(dtype, p), dtype, arch)


def tiled_variants(arch):
    for dtype in TYPES:
        yield from variants(lambda dtype=dtype: tiled_calls(dtype), dtype, arch)


if __name__ == "__main__":
    for variant in itertools.chain(on_chip_variants(sys.argv[1]), tiled_variants(sys.argv[1])):
        print(variant, flush=True)
