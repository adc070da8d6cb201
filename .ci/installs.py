"""Install the project as a user would, in fresh environments, and run main_job.py in each.

Where there is Triton, every kernel is also launched through it, on the emulated GPU.

Usage: installs.py CPU_TORCH [SCENARIO ...]. The default is all, which downloads several GB.
The binary ones need `make wheels` first, and two of them need qemu-user.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import NamedTuple

import wheels
from wheels import ROOT


class Scenario(NamedTuple):
    source: str = "wheel"
    base: tuple[str, ...] = ()  # What is installed first. By default, CPU_TORCH.
    beside: tuple[str, ...] = ()
    code: str = "source"  # As main_job.py takes it. Only "source" has a compiler on its path.
    cpu: str = ""  # One for qemu-user to emulate.
    triton: str = ""  # The release of Triton that the scenario is meant to have.


# On Linux, these are CUDA builds, and each brings its own Triton.
OLDEST, NEWEST = ("torch==2.10.0", "numpy==1.24.*", "scipy==1.11.*"), ("torch",)
SCENARIOS = {
    "wheel": Scenario(),
    "sdist": Scenario("sdist"),
    "git": Scenario("git"),
    "no-compiler": Scenario(code="none"),
    "hugging-face": Scenario(beside=("kernels",)),
    "oldest": Scenario(base=OLDEST, triton="3.6"),
    "middle": Scenario(base=("torch==2.12.*",), triton="3.7"),
    "newest": Scenario(base=NEWEST, triton="3."),
    "binary-oldest": Scenario("binary", OLDEST, code="prebuilt"),
    "binary-newest": Scenario("binary", NEWEST, code="prebuilt"),
    "binary-nehalem": Scenario("binary", code="baseline", cpu="Nehalem"),
    "binary-haswell": Scenario("binary", code="avx2", cpu="Haswell"),
}


def run(*command: object, folder: Path, **environment: str) -> None:
    # An emulated CPU may lack the instructions of the host's OPENBLAS_CORETYPE.
    unwanted = "PYTHONPATH", "OPENBLAS_CORETYPE"
    clean = {name: value for name, value in os.environ.items() if name not in unwanted}
    subprocess.run(list(map(str, command)), check=True, cwd=folder, env=clean | environment)


def install(folder: Path, *requirements: object) -> None:
    pip = [folder / "bin" / "python", "-m", "pip", "--disable-pip-version-check"]
    run(*pip, "install", "--quiet", "--no-compile", *requirements, folder=folder)


def packages_of(folder: Path) -> Path:
    return next(folder.glob("lib/python*/site-packages"))


@functools.cache
def base(work: Path, requirements: tuple[str, ...]) -> Path:
    """Return an environment with torch and nothing of ours, for several scenarios to share."""
    folder = Path(tempfile.mkdtemp(dir=work))
    venv.create(folder, with_pip=True)
    install(folder, *requirements)
    return folder


@functools.cache
def archives(work: Path) -> dict[str, str]:
    sdist, wheel = wheels.archives(work)
    return {"sdist": str(sdist), "wheel": str(wheel), "git": f"git+{ROOT.as_uri()}"}


def source_of(kind: str, work: Path) -> str:
    if kind != "binary":
        return archives(work)[kind]
    return str(wheels.built_for("linux"))


def check(name: str, work: Path, cpu_torch: str) -> None:
    scenario, folder = SCENARIOS[name], work / name
    venv.create(folder, with_pip=True)
    shared = packages_of(base(work, scenario.base or (cpu_torch,)))
    (packages_of(folder) / "base.pth").write_text(f"{shared}\n")
    install(folder, source_of(scenario.source, work), *scenario.beside)
    bare = {"PATH": str(folder / "bin"), "TORCH_EXTENSIONS_DIR": str(folder / "cache")}
    job, python = shutil.copy(ROOT / ".ci" / "main_job.py", folder), folder / "bin" / "python"
    emulator = [shutil.which("qemu-x86_64") or "qemu-x86_64", "-cpu", scenario.cpu]
    command = [*(emulator if scenario.cpu else []), python, job, scenario.code, *scenario.beside]
    run(*command, folder=folder, **({} if scenario.code == "source" else bare))
    if scenario.triton:
        assert any(shared.glob(f"triton-{scenario.triton}*")), f"{name} has another Triton"
        shutil.copytree(ROOT / "tests" / "emulator", folder / "emulator")
        run(python, "-m", "emulator", folder=folder, CUDA_VISIBLE_DEVICES="")
    print(f"{name}: passed", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[2:] or SCENARIOS:
            check(chosen, Path(scratch), sys.argv[1])
