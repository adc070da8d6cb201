"""Cross-compile the C++ for aarch64, and run its tests there under qemu-user.

Usage: arm.py [PYTEST ARGUMENT ...], on Debian 12 with g++-aarch64-linux-gnu and qemu-user. Python
and torch for aarch64 are unpacked into build/arm, once. Nothing is installed on the system.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from binary_wheel import ROOT, compile_libraries

from torchglasso._kernels.operators import prebuilt

WORK = ROOT / "build" / "arm"
PYTHON = "3.11"
TORCH = "torch==2.10.0"  # Its aarch64 wheel is for the CPU alone.
PACKAGES = [
    *("filelock", "fsspec", "jinja2", "networkx", "sympy", "typing-extensions"),
    *("scipy", "narwhals", "tqdm", "pandas", "scikit-learn", "cvxpy", "hypothesis", "pytest"),
]


def run(*command: object, **options: object) -> None:
    subprocess.run(list(map(str, command)), check=True, **options)


def unpack_system(root: Path) -> None:
    """apt keeps its state in a folder of its own, where it believes that nothing is installed."""
    state = WORK / "apt"
    for part in ("lists", "archives"):
        (state / part / "partial").mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    settings = ["APT::Architecture=arm64", "APT::Architectures=arm64", f"Dir::State={state}"]
    settings += [f"Dir::Cache={state}", f"Dir::State::status={state}/status", "Debug::NoLocking=1"]
    apt = ["apt-get", "-qq", *(f"-o{setting}" for setting in settings)]
    run(*apt, "update")
    run(*apt, "install", "-d", "--no-install-recommends", f"python{PYTHON}", "libstdc++6")
    for package in state.glob("archives/*.deb"):
        run("dpkg", "--extract", package, root)


def main() -> None:
    root, site, tree = WORK / "root", WORK / "site", WORK / "tree"
    if not root.exists():
        unpack_system(root)
    if not site.exists():
        target = [f"--platform=manylinux{x}_aarch64" for x in ("2014", "_2_27", "_2_28")]
        target += [f"--python-version={PYTHON}", "--only-binary=:all:", f"--target={site}"]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", *target]
        # pip would judge torch's CUDA requirements by this machine, and not by the target.
        run(*pip, "--no-deps", TORCH)
        run(*pip, *PACKAGES)
    shutil.rmtree(tree, ignore_errors=True)
    for part in ("torchglasso", "tests", "benchmarks"):
        shutil.copytree(ROOT / part, tree / part)
    shutil.copy(ROOT / "pyproject.toml", tree)
    binaries = tree / "torchglasso" / "_kernels" / prebuilt.FOLDER.name
    compile_libraries(binaries, ["baseline"], "aarch64-linux-gnu-g++", site / "torch")
    python = ["qemu-aarch64", "-cpu", "neoverse-n1", "-L", root, root / f"usr/bin/python{PYTHON}"]
    environment = os.environ | {"PYTHONPATH": str(site), "CXX": "absent"}
    run(*python, "-m", "torchglasso", cwd=tree, env=environment)
    run(*python, "-m", "pytest", *sys.argv[1:], cwd=tree, env=environment)


if __name__ == "__main__":
    main()
