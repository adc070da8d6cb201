"""Build and load the emulator's C++, which takes the name of NVIDIA's driver library."""

import ctypes
import functools
import hashlib
import os
import platform
import subprocess
from ctypes import c_char_p, c_int, c_int64, c_void_p
from pathlib import Path

import triton
from filelock import FileLock

SOURCES = Path(__file__).with_name("cpp")
NAME = "libcuda.so.1"
# Products are fused only where the PTX says so, and integers wrap round.
FLAGS = ["-std=c++20", "-O3", "-march=native", "-ffp-contract=off", "-fno-math-errno", "-fwrapv"]


class Report(ctypes.Structure):
    _fields_ = (
        ("fault", c_char_p),
        ("instruction", c_int64),
        ("program", c_int64),
        ("executed", c_int64),
        ("longest", c_int64),
    )


@functools.cache
def folder():
    """Return the library's folder, which is beside Triton's compiled kernels."""
    compiler = [os.environ.get("CXX", "c++"), *FLAGS]
    # The compiler's own macros say which processor "native" is.
    macros = subprocess.check_output([*compiler, "-dM", "-E", "-x", "c++", os.devnull])
    texts = [path.read_bytes() for path in sorted(SOURCES.iterdir())]
    key = hashlib.sha256(b"".join([macros, *texts])).hexdigest()[:16]
    place = Path(triton.knobs.cache.dir) / f"emulator-{platform.machine()}-{key}"
    place.mkdir(parents=True, exist_ok=True)
    with FileLock(place / "lock"):
        if not (place / NAME).exists():
            headers = Path(triton.__file__).parent / "backends" / "nvidia" / "include"
            linking = ["-shared", "-fPIC", f"-Wl,-soname,{NAME}", "-o", place / "partial"]
            source = SOURCES / "libcuda.cpp"
            subprocess.run([*compiler, "-isystem", headers, source, *linking], check=True)
            (place / "partial").rename(place / NAME)
    return place


@functools.cache
def load():
    """Once the library is loaded, whatever asks for NVIDIA's driver by its name gets ours."""
    library = ctypes.CDLL(str(folder() / NAME))
    library.emulator_opcode.restype = library.emulator_load.restype = c_void_p
    library.emulator_load.argtypes = [c_void_p, *[c_void_p, c_int] * 3, c_int, c_void_p]
    library.emulator_stage.argtypes = [c_void_p, c_void_p, c_int, c_int64, c_void_p]
    return library
