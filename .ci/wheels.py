"""Build into dist/ the wheels that need no compiler: wheels.py [TARGET ...], on x86-64 Linux.

Zig compiles for every target, against the headers and the library of the oldest torch.
"""

import shutil
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

from torchglasso._kernels.operators import build, compiler, prebuilt

ROOT = Path(__file__).resolve().parents[1]
TORCH = "torch==2.10.0"


class Target(NamedTuple):
    system: str
    triple: str
    tag: str
    torch_tag: str
    levels: tuple[str, ...] = ("baseline",)


_X86, _ARM_TORCH = tuple(prebuilt.LEVELS), "manylinux_2_28_aarch64"
TARGETS = {
    # torch's wheel for this is nearly all CUDA. The same headers are in the one for ARM.
    "linux": Target("linux", "x86_64-linux-gnu.2.17", "manylinux_2_17_x86_64", _ARM_TORCH, _X86),
    "arm": Target("linux", "aarch64-linux-gnu.2.17", "manylinux_2_17_aarch64", _ARM_TORCH),
    "macos": Target("darwin", "aarch64-macos.11.0", "macosx_11_0_arm64", "macosx_14_0_arm64"),
    "windows": Target("win32", "x86_64-windows-gnu", "win_amd64", "win_amd64", _X86),
}
_MACOS_SYSTEM = "/usr/lib/libSystem.B.dylib"


def archives(work: Path) -> tuple[Path, Path]:
    """Build the sdist, and from that the pure wheel."""
    source = work / "source"
    clutter = shutil.ignore_patterns(".*", "*.egg-info", "build", "dist")
    shutil.copytree(ROOT, source, symlinks=True, ignore=clutter)
    run_module("build", source)
    return next(source.glob("dist/*.gz")), next(source.glob("dist/*.whl"))


def run_module(*arguments: object) -> None:
    command = [sys.executable, "-m", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def torch_for(target: Target) -> Path:
    """Return torch's package for a target, which is unpacked into build/ once."""
    folder = ROOT / "build" / "torch" / target.torch_tag
    if not (folder / "torch").exists():
        choice = "--no-deps", "--only-binary=:all:", "--python-version=3.11", "--platform"
        run_module("pip", "download", *choice, target.torch_tag, "--dest", folder, TORCH)
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder)
    return folder / "torch"


def compile_libraries(target: Target, work: Path) -> list[Path]:
    torch_folder, flags = torch_for(target), [f"--target={target.triple}", "-s"]
    if target.triple.startswith("x86_64-linux"):
        (work / "include").symlink_to(torch_folder / "include")
        (work / "lib").symlink_to(Path(torch.__file__).parent / "lib")
        torch_folder = work
    if target.system == "linux":  # Or torch's operator new would throw another runtime's exception.
        flags.append("-Wl,-Bsymbolic")
    if target.system == "darwin":
        flags.append("-Wl,-rpath,@loader_path/../../../torch/lib")

    def compile_one(name: str, level: str) -> Path:
        library = work / prebuilt.path(name, level, target.system).name
        command = [*compiler.ZIG, *compiler.PORTABLE_FLAGS, *flags, *prebuilt.LEVELS[level]]
        try:
            compiler.compile_library(command, build.sources(name), torch_folder, library)
        except subprocess.CalledProcessError as error:
            sys.exit(error.output)
        return library

    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(compile_one, x, y) for y in target.levels for x in build.LIBRARIES]
    return [job.result() for job in jobs]


def check_imports(target: Target, libraries: list[Path]) -> None:
    """Each symbol must be in torch's library or the system's. auditwheel sees to that on Linux."""
    import lief
    import ziglang

    # LIEF's parts die with the binary that they came from, so each binary is kept.
    name = "libtorch_cpu.dylib" if target.system == "darwin" else "torch_cpu.dll"
    theirs, *ours = map(lief.parse, [torch_for(target) / "lib" / name, *libraries])
    if target.system == "darwin":
        stubs = Path(ziglang.__file__).parent / "lib/libc/darwin/libSystem.tbd"
        known = {
            f"@rpath/{name}": {symbol.name for symbol in theirs.exported_symbols},
            _MACOS_SYSTEM: {x.strip(",'[]") for x in stubs.read_text().split()},
        }
        needed = {
            (list(binary.libraries)[symbol.library_ordinal].name, symbol.name)  # 0 is itself.
            for binary in ours
            for symbol in binary.imported_symbols
        }
    else:
        known = {name: {symbol.name for symbol in theirs.exported_functions}}
        needed = {
            (source.name, symbol.name)
            for binary in ours
            for source in binary.imports
            if not source.name.lower().startswith(("api-ms-win-", "kernel32."))
            for symbol in source.entries
        }
    if missing := {(source, name) for source, name in needed if name not in known.get(source, ())}:
        sys.exit(f"{target.tag} needs symbols that it will not find: {sorted(missing)}")
    print(f"{target.tag}: all {len(needed)} symbols that were checked are there.")


def make_wheel(target: Target, pure: Path, work: Path) -> None:
    run_module("wheel", "unpack", pure, "--dest", work / "tree")
    (tree,) = (work / "tree").iterdir()
    (binaries := tree / "torchglasso" / "_kernels" / prebuilt.FOLDER.name).mkdir()
    libraries = [Path(shutil.copy(x, binaries)) for x in compile_libraries(target, work)]
    (record,) = tree.glob("*.dist-info/WHEEL")
    text = record.read_text().replace("Root-Is-Purelib: true", "Root-Is-Purelib: false")
    record.write_text(text.replace("py3-none-any", f"py3-none-{target.tag}"))
    (dist := ROOT / "dist").mkdir(exist_ok=True)
    if target.system != "linux":
        check_imports(target, libraries)
        return run_module("wheel", "pack", tree, "--dest-dir", dist)
    run_module("wheel", "pack", tree, "--dest-dir", work)
    # With no patcher, this fails if any library would have to be copied into the wheel.
    strictly = "--exclude=libtorch_cpu.so", "--patcher=none"
    run_module("auditwheel", "repair", *strictly, "-w", dist, *work.glob("*.whl"))


def built_for(name: str) -> Path:
    found = sorted(ROOT.glob(f"dist/*{TARGETS[name].tag}*.whl"), key=lambda x: x.stat().st_mtime)
    return found[-1] if found else sys.exit(f"dist/ has no wheel for {name}: run make wheels.")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _, pure = archives(Path(scratch))
        for name in sys.argv[1:] or TARGETS:
            (work := Path(scratch, name)).mkdir()
            make_wheel(TARGETS[name], pure, work)


if __name__ == "__main__":
    main()
