"""Run a wheel for another system on this one: the main job, and then tests.

Usage: foreign.py arm|windows [PYTEST ARGUMENT ...], after `make wheels`. The first needs Debian 12
with qemu-user, and the second Wine and micromamba. Each Python is unpacked into build/, once.
"""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from wheels import ROOT, TARGETS, built_for, torch_for

PYTHON = "3.11"
PACKAGES = [
    *("filelock", "fsspec", "jinja2", "networkx", "sympy", "typing-extensions"),  # For torch.
    *("scipy", "narwhals", "tqdm", "psutil", "colorama"),
    *("pandas", "scikit-learn", "cvxpy", "hypothesis", "pytest"),
]


def run(*command: object, **options: object) -> None:
    """Every stream is a pipe, since Python under Wine does not start with a file for one."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(list(map(str, command)), **pipes, **options) as process:
        process.stdin.close()
        while text := process.stdout.read1():
            os.write(sys.stdout.fileno(), text)
    if process.returncode:
        sys.exit(f"{command[:3]} ended with status {process.returncode}.")


def unpack_debian(root: Path) -> None:
    """apt keeps its state in a folder of its own, where it believes that nothing is installed."""
    state = root.parent / "apt"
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


def arm(root: Path) -> tuple[list[object], Path, list[str]]:
    """Return the command for a Python, its folder of packages, and the tags that it takes."""
    if not root.exists():
        unpack_debian(root)
    python = ["qemu-aarch64", "-cpu", "neoverse-n1", "-L", root, root / f"usr/bin/python{PYTHON}"]
    tags = [f"manylinux{x}_aarch64" for x in ("2014", "_2_27", "_2_28")]
    return python, root / "usr/lib/python3/dist-packages", tags


def windows(root: Path) -> tuple[list[object], Path, list[str]]:
    if not root.exists():
        choice = "--platform=win-64", "--channel=conda-forge", f"python={PYTHON}"
        run("micromamba", "create", "--yes", "--quiet", "--prefix", root, *choice)
    os.environ.update(WINEPREFIX=str(root.parent / "wine"), WINEDEBUG="-all")
    # Wine 8 lacks the complex functions that NumPy calls, and a call that OpenMP's affinity makes.
    os.environ.update(WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d", KMP_AFFINITY="disabled")
    os.environ["WINEPATH"] = str(root / "Library" / "bin")
    run("wine", "winecfg", "-v", "win10")
    return ["wine", root / "python.exe"], root / "Lib" / "site-packages", ["win_amd64"]


def main(name: str, *arguments: str) -> None:
    work = ROOT / "build" / name
    python, site, tags = {"arm": arm, "windows": windows}[name](work / "root")
    if not (site / "torch").exists():
        choice = [f"--platform={tag}" for tag in tags] + [f"--python-version={PYTHON}"]
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--only-binary=:all:", *choice]
        run(*pip, "--no-compile", f"--target={site}", *PACKAGES)
        # pip would judge torch's CUDA requirements by this machine, and not by the target.
        shutil.copytree(torch_for(TARGETS[name]).parent, site, dirs_exist_ok=True)
    for old in (site / "torchglasso", tree := work / "tree"):
        shutil.rmtree(old, ignore_errors=True)
    with zipfile.ZipFile(built_for(name)) as wheel:
        wheel.extractall(site)
    for part in ("tests", "benchmarks"):
        shutil.copytree(ROOT / part, tree / part)
    for file in ("pyproject.toml", ".ci/main_job.py"):
        shutil.copy(ROOT / file, tree)
    settings = {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": "", "CXX": "absent"}
    options = {"cwd": tree, "env": os.environ | settings}
    run(*python, "main_job.py", "prebuilt", **options)
    run(*python, "-m", "pytest", *arguments, **options)


if __name__ == "__main__":
    main(*sys.argv[1:])
