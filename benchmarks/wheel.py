"""A binary wheel's speed beside a native build's: ``python -m benchmarks.wheel dist/FILE.whl``."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import torchglasso as tg

from . import cases, step
from .training import best_times
from .versus import print_row


def jobs() -> dict[str, Callable[[], object]]:
    """Return the nine cases, the training steps, and a job for each of the other libraries."""
    found: dict[str, Callable[[], object]] = {}
    for name in cases.NAMES:
        case = cases.load(name)
        S = torch.tensor(case.S)
        found[name] = functools.partial(tg.solve, S, case.alpha, tol=cases.EQUAL_ACCURACY)
    for shape in step.SHAPES:
        mixture, batches = step.sparse_mixture("The layer", shape), step.batches_of(shape)
        found[f"A step of {shape}"] = functools.partial(step.train, mixture, batches)
    X = tg.datasets.sample(tg.datasets.chain(500), 200, seed=0)
    S, classes = tg.correlation(X), tg.correlation(X[:, :120].view(4, 50, 120))
    wide = torch.randn(100, 6000, generator=torch.Generator().manual_seed(0))
    found["symmetric_lasso"] = lambda: tg.graphs.symmetric_lasso(S, 0.2)
    found["joint"] = lambda: tg.models.joint(classes, 0.15, 0.1)
    found["sting"] = lambda: tg.sting(wide + wide.roll(1, 1), 0.4)
    return found


def times_in(folder: str, flags: str) -> dict[str, float]:
    """Time the package in a folder, in a new process. Any flags make it compile its own C++."""
    root = str(Path(__file__).parents[1])
    environment = os.environ | {"TORCHGLASSO_CXXFLAGS": flags, "PYTHONPATH": root}
    command = [sys.executable, "-m", "benchmarks.wheel", "--child", folder]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def compare(wheel: str, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
        runs = [[times_in(folder, x) for x in ("", "-march=native")] for _ in range(rounds)]
    print_row("Job", "The wheel, ms", "Native, ms", "Ratio", header=True)
    for name in runs[0][0]:
        built, native = np.min([[times[name] for times in pair] for pair in runs], 0)
        print_row(name, f"{1e3 * built:.3g}", f"{1e3 * native:.3g}", f"{built / native:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel")
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.child:
        return compare(options.wheel, options.rounds)
    assert Path(tg.__file__).resolve().is_relative_to(Path(options.wheel).resolve())
    torch.set_num_threads(1)  # What a second thread gains varies from run to run.
    print(json.dumps({name: best_times(job, seconds=0.5)[0] for name, job in jobs().items()}))


if __name__ == "__main__":
    main()
