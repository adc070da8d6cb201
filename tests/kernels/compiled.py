"""Compile the Triton kernels for a target, with no GPU: ``python -m tests.kernels.compiled 80``.

It prints each variant's registers, spills and shared memory, and what is wrong with its code. The
library launches the kernels as usual, on a driver that loads them and runs nothing.
"""

import argparse
import functools
import itertools
import json
import math
import re
import struct
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchglasso._kernels.common.exchange import LARGEST, METHODS, Rule
from torchglasso._kernels.plain.links import Link

TYPES = [torch.float32, torch.float64]


def single_kernel_calls(every):
    """Yield a call for every variant, or for one of each kernel: the largest, which may spill."""
    from torchglasso._kernels import single_kernel

    options = {"trusted": False, "patience": 9, "tol": 1e-8, "max_iter": 9, "asymmetry": 0}
    for dtype, p in itertools.product(TYPES, (16, 32, 64)):
        S = torch.zeros(2, p, p, dtype=dtype)
        calls = {
            method: functools.partial(single_kernel.solve, S, S, None, method=method, **options)
            for method in METHODS
        }
        calls["adjoint"] = functools.partial(
            single_kernel.adjoint, S, S, S, S, rtol=1e-7, max_steps=9
        )
        chosen = {(torch.float32, 64): ("pista", "adjoint"), (torch.float64, 16): ("gista",)}
        if p <= LARGEST[dtype]:
            for name in calls if every else chosen.get((dtype, p), ()):
                yield dtype, functools.partial(calls[name], penalize_diagonal=True)


def tiled_calls(every):
    for dtype in TYPES:
        yield dtype, functools.partial(_launch_tiled, dtype, every)


def _launch_tiled(dtype, every):
    from torchglasso._kernels import fused
    from torchglasso._kernels.fused import split

    last = slice(None) if every else slice(-1, None)
    A, step = torch.zeros(2, 100, 100, dtype=dtype), torch.zeros(2, dtype=dtype)
    for penalty in (A[:, :1, :1], A)[last]:
        for kernel in (fused.subgradient, fused.pair_terms):
            kernel(A, A, A, penalty)
        fused.dual_curvature(A, A, A, A, penalty)
        fused.pista_step(A, A, A, A, penalty, step)
        fused.gista_step(A, A, A, penalty, step)
        fused.dual_step(A, A, A, penalty, step)
    fused.pista_direction(A, A)
    for link, count in itertools.product(Link, (2, 36)[last]):
        family = A[:1, None].expand(1, count, 100, 100)
        split.split(link, family, family, family[..., 0], family, family[:, :1])


def sweeps_calls(every):
    for dtype in TYPES if every else TYPES[:1]:
        yield dtype, functools.partial(_launch_sweeps, dtype)


def _launch_sweeps(dtype):
    from torchglasso._kernels.sweeps import (
        Conjugate,
        LinearSweeps,
        adjoint,
        certificate,
        columns,
        problem,
        state,
    )

    S = torch.zeros(2, 100, 100, dtype=dtype)
    own, logdet = state.State(S, 2, 1), torch.zeros(2, dtype=torch.float64)
    problem.enter(own, S, S, True, 0)
    problem.start_warm(own, S, S, False)
    problem.start_cold(own)
    columns.sweep(own, True)
    certificate.judge(own, Rule(1e-5, 9, 64), 1)
    certificate.conclude(own, Rule(1e-5, 9, 64), logdet, None, None)
    certificate.write_answers(own, None)
    certificate.logdets(own, S)
    adjoint.take_precision(own, S, 0)
    adjoint.begin(own, S, S[:, 0, 0], adjoint.Demands(1, 1, 1, True))
    for method in (Conjugate, LinearSweeps):
        method(own, S, 1e-4, 9).step()
    adjoint.finish(own, S, 1e-4)


def layers_calls(every):
    for dtype in TYPES if every else TYPES[:1]:
        yield dtype, functools.partial(_launch_layers, dtype)


def _launch_layers(dtype):
    from torchglasso._kernels import layers

    X, count, recipe = torch.zeros(4, 4, dtype=dtype), torch.tensor(0), (1, 0, 0, 0, 4)
    *batch, shares, totals = weights, means, S, *_ = layers.moments(X, X, 0.0)
    layers.moments_backward(X, X, means, shares, totals, weights, means, S, 0.0, True)
    layers.regularise(S, weights, X[0, 0], *recipe)
    layers.regularise_backward(S, weights, X[0, 0], S, None, *recipe)
    out, *kept = layers.density(X, *batch, weights.double(), 2, 0.0)
    layers.density_backward(X, *batch, *kept, S, out, 2, 0.0, 0)
    layers.track([count, count, None, None, *batch], batch, weights, 4, None, 0.0)


CALLS = {
    "single-kernel": single_kernel_calls,
    "sweeps": sweeps_calls,
    "tiled": tiled_calls,
    "layers": layers_calls,
}


def install_driver(arch):
    """Return a list, to which each kernel's name, shared memory and files are added as it loads."""
    target = GPUTarget("cuda", int(arch), 32) if arch.isdigit() else GPUTarget("hip", arch, 64)
    if target.backend == "hip":
        torch.version.hip = "any"  # The kernels' options depend on it.
    loaded = []

    def launcher(source, metadata):
        names = source.fn.arg_names
        constants = [f"{names[place[0]]}={value}" for place, value in source.constants.items()]
        name = f"{source.fn.__module__.rpartition('_kernels.')[2]}.{source.fn.__name__}"
        loaded.append({"name": " ".join([name, *constants]), "shared": metadata.shared})
        return lambda *_: None

    def note_files(module, function, name, files, key):
        loaded[-1]["files"] = {Path(file).suffix[1:]: Path(path) for file, path in files.items()}

    triton.knobs.runtime.kernel_load_start_hook.add(note_files)
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: target,
        launcher_cls=launcher,
        utils=SimpleNamespace(
            load_binary=lambda *_: (1, 1, 0, 0, 1024),
            unload_module=lambda _: None,
            get_device_properties=lambda _: {"max_shared_mem": math.inf},
        ),
    )
    triton.runtime.driver.set_active(driver)
    return loaded


def resources(files):
    """Return the registers and the bytes spilled, for each thread."""
    if "amdgcn" in files:
        text, keys = files["amdgcn"].read_text(), ("vgpr_count", "private_segment_fixed_size")
        return [int(re.search(rf"\.{key}:\s+(\d+)", text)[1]) for key in keys]
    tool = triton.knobs.nvidia.cuobjdump.path
    usage = subprocess.check_output([tool, "-res-usage", files["cubin"]], text=True)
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


def variants(calls, loaded):
    for dtype, call in calls:
        call()
        while loaded:
            variant = loaded.pop(0)
            files = variant.pop("files")
            code = {kind: files[kind].read_text() for kind in {"ttir", "ptx", "amdgcn"} & {*files}}
            variant["name"] += f" {dtype}"
            variant["registers"], variant["spilled"] = resources(files)
            yield variant | {"faults": faults(code, dtype)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", help="such as 80 for sm_80, or gfx942")
    parser.add_argument("--only", choices=CALLS, help="one set of kernels")
    parser.add_argument("--few", action="store_true", help="only a representative of each kernel")
    given = parser.parse_args()
    record = install_driver(given.target)
    for kernels in [given.only] if given.only else CALLS:
        for found in variants(CALLS[kernels](not given.few), record):
            print(json.dumps(found), flush=True)
