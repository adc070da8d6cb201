"""Compile every Triton kernel variant for one target: ``python -m tests.compile_kernels 80``.

Needs no GPU. Prints a line for each, and fails if one spills registers on an NVIDIA target.
"""

import importlib
import itertools
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchglasso._kernels import fused
from torchglasso._kernels.fused.tiles import OPTIONS


def compile_variant(kernel, target, dtype, per_edge):
    """Bind arguments as a launch would, so that annotations have their real effect."""
    pointers = [
        torch.empty(4, dtype=torch.float64 if name == "sums_ptr" else dtype)
        for name in kernel.arg_names[:-2]
    ]
    bind = create_function_from_signature(kernel.signature, kernel.params, make_backend(target))
    _, specialisation, _ = bind(*pointers, 1000, PER_EDGE=per_edge)
    signature = {
        name: kind for name, (kind, _) in zip(kernel.arg_names, specialisation, strict=True)
    }
    aligned = {(i,): [["tt.divisibility", 16]] for i in range(len(pointers))}
    source = ASTSource(kernel, signature, {"PER_EDGE": per_edge}, aligned)
    return triton.compile(source, target=target, options=OPTIONS)


def resources(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    return {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}


def main(arch):
    target = GPUTarget("cuda", int(arch), 32) if arch.isdigit() else GPUTarget("hip", arch, 64)
    for name, dtype, per_edge in itertools.product(
        fused.__all__, [torch.float32, torch.float64], [False, True]
    ):
        kernel = importlib.import_module(f"{fused.__name__}.{name}").kernel
        binaries = compile_variant(kernel, target, dtype, per_edge).asm
        if arch.isdigit():
            usage = resources(binaries["cubin"])
            assert usage["STACK"] == usage["LOCAL"] == 0, (name, dtype, per_edge, usage)
        else:
            usage = {"bytes": len(binaries["hsaco"])}
        print(name, dtype, per_edge, usage)


if __name__ == "__main__":
    main(sys.argv[1])
