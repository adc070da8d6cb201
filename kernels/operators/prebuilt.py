"""The C++ libraries that a binary wheel brings, each for every level of vector instructions."""

import sys
from pathlib import Path

import torch

FOLDER = Path(__file__).parents[1] / "binaries"
SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}

# Each level's flags. They allow no more than torch tests for, before it reports that level.
LEVELS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma"],
}


def level() -> str:
    """Return the best level that this CPU has. torch asks the CPU itself, even in an emulator."""
    capability = torch.backends.cpu.get_cpu_capability().lower()
    return capability if capability in LEVELS else "baseline"


def suffix(system: str = sys.platform) -> str:
    return SUFFIXES.get(system, ".so")


def path(name: str, level: str, system: str = sys.platform) -> Path:
    return FOLDER / f"{name}-{level}{suffix(system)}"
