"""Build a wheel for x86-64 Linux that needs no compiler, into dist/.

auditwheel tags it for the oldest glibc that it can run on, which is
about that of the machine that builds it.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from torchglasso._kernels.operators import build, prebuilt

ROOT = Path(__file__).resolve().parents[1]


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


def compile_libraries(folder: Path, levels: list[str], compiler: str, torch_folder: Path) -> None:
    """They name libtorch_cpu without a path, since torch has loaded it by the time they are."""

    def compile_one(name: str, level: str) -> None:
        flags = ["-std=c++20", "-shared", "-fPIC", "-s", *build.PORTABLE_FLAGS]
        flags += [*prebuilt.LEVELS[level], "-isystem", str(torch_folder / "include")]
        flags += ["-o", str(prebuilt.path(name, level, folder)), f"-L{torch_folder / 'lib'}"]
        subprocess.run([compiler, *flags, *build.sources(name), "-ltorch_cpu"], check=True)

    folder.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = [pool.submit(compile_one, x, level) for x in build.LIBRARIES for level in levels]
    for job in jobs:
        job.result()


def main() -> None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        sys.exit("The binary wheel is built on x86-64 Linux.")
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        run_module("wheel", "unpack", archives(work)[1], "--dest", work / "tree")
        (tree,) = (work / "tree").iterdir()
        compile_libraries(
            tree / "torchglasso" / "_kernels" / prebuilt.FOLDER.name,
            list(prebuilt.LEVELS),
            os.environ.get("CXX", "c++"),
            Path(torch.__file__).parent,
        )
        (record,) = tree.glob("*.dist-info/WHEEL")
        text = record.read_text().replace("Root-Is-Purelib: true", "Root-Is-Purelib: false")
        record.write_text(text.replace("py3-none-any", "py3-none-linux_x86_64"))
        run_module("wheel", "pack", tree, "--dest-dir", work)
        (wheel,) = work.glob("*.whl")
        # With no patcher, this fails if any library would have to be copied into the wheel.
        strictly = "--exclude=libtorch_cpu.so", "--patcher=none"
        run_module("auditwheel", "repair", *strictly, "-w", ROOT / "dist", wheel)


if __name__ == "__main__":
    main()
