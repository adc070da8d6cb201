"""Turn a library's sources into a shared object, with this machine's compiler or for another."""

import importlib.util
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import prebuilt

# -ffast-math would change the whole process's arithmetic. The target is torch 2.10's stable ABI.
PORTABLE_FLAGS = [
    *("-std=c++20", "-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"),
    *("-fPIC", "-fvisibility=hidden", "-DTORCH_TARGET_VERSION=0x020a000000000000"),
]
# Zig is Clang with the C++ library and the linker of every system. MSVC lacks vector extensions.
ZIG = [sys.executable, "-m", "ziglang", "c++", "-g0", "-w"]
REMEDY = (
    "Install a compiler (apt install g++, dnf install gcc-c++, xcode-select --install, or on "
    "Windows pip install ziglang), or set CXX to GCC 10+ or Clang 12+."
)


def own_command() -> list[str]:
    if "CXX" in os.environ:
        return [part.strip('"') for part in shlex.split(os.environ["CXX"], posix=os.name != "nt")]
    if sys.platform == "win32" and importlib.util.find_spec("ziglang"):
        return [*ZIG, "--target=x86_64-windows-gnu"]
    return ["c++"]


def version_of(command: Sequence[str]) -> str | None:
    """Return what a compiler says of itself, or None if there is none."""
    try:
        return _run([*command, "--version"])
    except (OSError, subprocess.CalledProcessError):
        return None


def own_flags() -> list[str]:
    """Only Linux says enough about the CPU to tell native builds apart."""
    tuned = prebuilt.LEVELS[prebuilt.level()]
    if sys.platform == "linux":
        tuned = ["-march=native" if platform.machine() == "x86_64" else "-mcpu=native"]
    return [*PORTABLE_FLAGS, *tuned, *shlex.split(os.environ.get("TORCHGLASSO_CXXFLAGS", ""))]


def compile_library(
    command: Sequence[str], sources: Sequence[Path], torch_folder: Path, library: Path
) -> None:
    """The objects are left beside the library.

    It names torch's own without a path, since torch has loaded that by the time it is needed.
    """
    objects = [library.with_name(f"{library.stem}-{source.stem}.o") for source in sources]
    compile_ = [*command, "-isystem", torch_folder / "include", "-c"]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda x, y: _run([*compile_, x, "-o", y]), sources, objects))
    folder = torch_folder / "lib"
    torch = (
        [folder / "torch_cpu.lib"] if library.suffix == ".dll" else [f"-L{folder}", "-ltorch_cpu"]
    )
    # Zig would build its C++ library again for each level of instructions.
    link = [part for part in command if not part.startswith(("-mavx", "-mfma"))]
    _run([*link, "-shared", *objects, *torch, "-o", library])


def _run(command: Sequence[object]) -> str:
    arguments = list(map(str, command))
    return subprocess.check_output(arguments, stderr=subprocess.STDOUT, errors="replace")
