"""Install the project as a user would, in fresh environments, and run main_job.py in each.

Usage: installs.py CPU_TORCH [SCENARIO ...]. The default is all, which downloads several GB.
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

ROOT = Path(__file__).resolve().parents[1]


class Scenario(NamedTuple):
    source: str = "wheel"
    base: tuple[str, ...] = ()  # What is installed first. By default, CPU_TORCH.
    beside: tuple[str, ...] = ()
    compiler: bool = True


SCENARIOS = {
    "wheel": Scenario(),
    "sdist": Scenario("sdist"),
    "git": Scenario("git"),
    "no-compiler": Scenario(compiler=False),
    "hugging-face": Scenario(beside=("kernels",)),
    "oldest": Scenario(base=("torch==2.10.0", "numpy==1.24.*", "scipy==1.11.*")),
    "newest": Scenario(base=("torch",)),  # On Linux, both of these are CUDA builds.
}


def run(*command: object, folder: Path, **environment: str) -> None:
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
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
    """Build the sdist, and from that the wheel."""
    source = work / "source"
    shutil.copytree(
        ROOT,
        source,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist"),
    )
    subprocess.run([sys.executable, "-m", "build", source], check=True, stdout=subprocess.DEVNULL)
    built = {
        kind: str(next(source.glob(f"dist/*.{end}")))
        for kind, end in [("wheel", "whl"), ("sdist", "gz")]
    }
    return built | {"git": f"git+{ROOT.as_uri()}"}


def check(name: str, work: Path, cpu_torch: str) -> None:
    scenario, folder = SCENARIOS[name], work / name
    venv.create(folder, with_pip=True)
    shared = packages_of(base(work, scenario.base or (cpu_torch,)))
    (packages_of(folder) / "base.pth").write_text(f"{shared}\n")
    install(folder, archives(work)[scenario.source], *scenario.beside)
    bare = {"CXX": str(folder / "absent"), "TORCH_EXTENSIONS_DIR": str(folder / "cache")}
    job = shutil.copy(ROOT / ".ci" / "main_job.py", folder)
    solver = "glasso" if scenario.compiler else "dual_gradient"
    python = folder / "bin" / "python"
    run(python, job, solver, *scenario.beside, folder=folder, **({} if scenario.compiler else bare))
    print(f"{name}: passed", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in sys.argv[2:] or SCENARIOS:
            check(chosen, Path(scratch), sys.argv[1])
