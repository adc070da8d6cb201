"""Make a virtual environment that has torch, downloading as little as possible.

Usage: environment.py FOLDER CPU_TORCH
"""

import importlib.metadata
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

OLDEST_TORCH = (2, 10)


def has_torch() -> bool:
    """Say whether the Python running this has a recent enough torch."""
    try:
        version = importlib.metadata.version("torch")
    except importlib.metadata.PackageNotFoundError:
        return False
    return tuple(int(part) for part in version.split(".")[:2]) >= OLDEST_TORCH


def has_gpu() -> bool:
    """Say whether NVIDIA's driver lists a GPU."""
    tool = shutil.which("nvidia-smi")
    return tool is not None and subprocess.run([tool, "-L"], capture_output=True).returncode == 0


def main(folder: str, cpu_torch: str) -> None:
    venv.create(folder, with_pip=True, symlinks=True)
    python = str(Path(folder, "bin", "python"))
    if has_torch():
        if Path(sys.prefix).resolve() == Path(folder).resolve():
            return
        # --system-site-packages would miss a torch that is itself in a virtual environment.
        ask = "import site; print(site.getsitepackages()[0])"
        own = Path(subprocess.check_output([python, "-c", ask], text=True).strip())
        theirs = [str(importlib.metadata.distribution("torch").locate_file(""))]
        (own / "reused-torch.pth").write_text("\n".join(theirs + site.getsitepackages()) + "\n")
    elif not has_gpu():
        # If this version does not exist for this Python, the project's own requirement applies.
        subprocess.run([python, "-m", "pip", "install", "--quiet", cpu_torch])


if __name__ == "__main__":
    main(*sys.argv[1:])
