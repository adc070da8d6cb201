"""Time a few lines of R or Python on a matrix X, in a process of its own with a time limit."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .peers import Outcome

# Each takes the best of up to three rounds, and writes that time and then `answer`.
_R = """
{setup}
X <- matrix(readBin("X", "double", {n} * {p}), {n}, {p}, byrow = TRUE)
best <- Inf
for (round in 1:3) {{
  start <- Sys.time()
  {code}
  best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
  if (best > 3) break
}}
writeBin(c(best, as.numeric(answer)), "out")
"""
_PYTHON = """
import time, numpy as np
{setup}
X = np.fromfile("X").reshape({n}, {p})
best = np.inf
for _ in range(3):
    start = time.perf_counter()
    {code}
    best = min(best, time.perf_counter() - start)
    if best > 3:
        break
np.append(best, answer).tofile("out")
"""
_START_UP = 5


def timed(
    language: str, setup: str, code: str, X: np.ndarray, limit: float
) -> tuple[Outcome, np.ndarray]:
    """Return the time that ``code`` takes, and the numbers that it leaves in ``answer``."""
    template, command = (_R, "Rscript") if language == "R" else (_PYTHON, sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(X, np.float64).tofile(Path(folder, "X"))
        script = template.format(setup=setup, code=code, n=len(X), p=X.shape[1])
        Path(folder, "script").write_text(script)
        try:
            done = subprocess.run(
                [command, "script"],
                cwd=folder,
                capture_output=True,
                text=True,
                timeout=limit + _START_UP,
            )
        except subprocess.TimeoutExpired:
            return Outcome(None, f"over {limit:.0f} s"), np.empty(0)
        except FileNotFoundError:
            return Outcome(None, "not installed"), np.empty(0)
        if done.returncode:
            return Outcome(None, f"failed: {done.stderr.strip()[-80:]!r}"), np.empty(0)
        output = np.fromfile(Path(folder, "out"))
    return Outcome(float(output[0]), ""), output[1:]
