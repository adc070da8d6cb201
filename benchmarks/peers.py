"""Other implementations, timed in processes of their own so that each can have a time limit.

None is a dependency. ``installed`` says which are here, and each is called through its public API.
"""

import contextlib
import functools
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import cases

PEERS = ["glassoFast", "R glasso", "scikit-learn", "huge"]
TIME_LIMIT = 120
# A peer's own tolerance, from the loosest to the tightest, and where the search begins.
SETTINGS = [scale * 10.0**-power for power in range(10) for scale in (1, 0.3)]
_FIRST = SETTINGS.index(1e-3)

_R_PACKAGES = {"glassoFast": "glassoFast", "R glasso": "glasso"}
_PYTHON_MODULES = {"scikit-learn": "sklearn", "huge": "pyhuge"}
_R_SCRIPT = """
args <- commandArgs(TRUE); folder <- args[1]; package <- args[2]; thr <- as.numeric(args[3])
p <- as.integer(args[4]); count <- as.integer(args[5]); rounds <- as.integer(args[6])
warm <- args[7] == "True"; alphas <- as.numeric(args[-(1:7)])
fit <- getExportedValue(package, package)
input <- file(file.path(folder, "S"), "rb")
batch <- lapply(seq_len(count), function(i) matrix(readBin(input, "double", p * p), p))
run <- function() lapply(batch, function(S) {
  last <- NULL
  lapply(alphas, function(alpha) {
    last <<- if (warm && !is.null(last)) {
      fit(S, alpha, thr = thr, start = "warm", w.init = last$w, wi.init = last$wi)
    } else fit(S, alpha, thr = thr)
    last$wi
  })
})
best <- Inf
for (round in seq_len(rounds)) {
  start <- Sys.time(); fits <- run()
  best <- min(best, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(c(best, unlist(fits)), file.path(folder, "out"))
"""


class Outcome(NamedTuple):
    seconds: float | None
    note: str  # Why there is no time, or what is wrong with it.


class PeerError(Exception):
    """The peer failed or ran out of time."""


@functools.cache
def installed(peer: str) -> bool:
    if peer in _PYTHON_MODULES:
        return importlib.util.find_spec(_PYTHON_MODULES[peer]) is not None
    command = ["Rscript", "-e", f"library({_R_PACKAGES[peer]})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run(
    peer: str,
    S: np.ndarray,
    alphas: list[float],
    setting: float,
    rounds: int = 1,
    warm: bool = False,
) -> tuple[float, np.ndarray]:
    """Return the best time for ``(B, p, p)`` matrices at each α, and ``(B, n, p, p)`` answers."""
    count, p, _ = S.shape
    with tempfile.TemporaryDirectory() as folder:
        S.tofile(Path(folder, "S"))
        if peer in _R_PACKAGES:
            Path(folder, "fit.R").write_text(_R_SCRIPT)
            command = ["Rscript", str(Path(folder, "fit.R")), folder, _R_PACKAGES[peer]]
        else:
            command = [sys.executable, "-m", __name__, folder, peer]
        command += map(str, [setting, p, count, rounds, warm, *alphas])
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=TIME_LIMIT * rounds
            )
        except subprocess.TimeoutExpired:
            raise PeerError(f"over {TIME_LIMIT} s") from None
        if done.returncode:
            raise PeerError(f"failed: {(done.stderr.strip().splitlines() or ['crash'])[-1][:40]}")
        output = np.fromfile(Path(folder, "out"))
    return float(output[0]), output[1:].reshape(count, len(alphas), p, p)


def at_equal_accuracy(
    peer: str, S: np.ndarray, alphas: list[float], optima: np.ndarray, warm: bool = False
) -> Outcome:
    """Time a peer at its loosest setting that gets every ``(B, n)`` objective near its optimum."""
    if not installed(peer):
        return Outcome(None, "not installed")

    @functools.cache
    def attempt(setting: float) -> tuple[float, float]:
        seconds, fits = run(peer, S, alphas, setting, warm=warm)
        values = [
            [cases.objective(s, *pair) for pair in zip(alphas, row, strict=True)]
            for s, row in zip(S, fits, strict=True)
        ]
        return seconds, np.max(values - optima) / S.shape[-1]

    def is_accurate(index: int) -> bool:
        return attempt(SETTINGS[index])[1] <= cases.EQUAL_ACCURACY

    index = _FIRST
    try:
        if peer == "huge":  # It has no tolerance to set.
            note = "" if is_accurate(index) else f"excess {attempt(SETTINGS[index])[1]:.0e}"
        else:
            while not is_accurate(index):
                index += 1
                if index == len(SETTINGS):
                    return Outcome(None, "never accurate")
            with contextlib.suppress(PeerError):
                while index > 0 and is_accurate(index - 1):
                    index -= 1
            note = ""
    except PeerError as error:
        return Outcome(None, str(error))
    seconds = attempt(SETTINGS[index])[0]
    if seconds < 3:
        seconds = min(seconds, run(peer, S, alphas, SETTINGS[index], rounds_for(seconds), warm)[0])
    return Outcome(seconds, note)


def rounds_for(seconds: float) -> int:
    """Return how often to repeat a call, ours or a peer's, before taking its best time."""
    return int(np.clip(1 / seconds, 3, 300))


def _fit_in_python(peer: str, S: np.ndarray, alpha: float, setting: float) -> np.ndarray:
    if peer == "huge":
        import pyhuge

        return pyhuge.huge_glasso(S, [alpha], verbose=False, input_type="covariance").icov[0]
    from sklearn.covariance import graphical_lasso

    free = S + alpha * np.eye(len(S))  # The same problem, for a peer that leaves the diagonal free.
    return graphical_lasso(free, alpha, tol=setting, enet_tol=min(setting, 1e-4), max_iter=1000)[1]


def _main(folder: str, peer: str, setting: str, p: str, _: str, rounds: str, *rest: str) -> None:
    warnings.simplefilter("ignore")
    batch = np.fromfile(Path(folder, "S")).reshape(-1, int(p), int(p))
    _fit_in_python(peer, np.eye(3) * 0.5 + 0.5, 0.1, 1e-3)  # Imports are not part of the time.
    best = np.inf
    for _round in range(int(rounds)):
        start = time.perf_counter()
        fits = [_fit_in_python(peer, S, float(a), float(setting)) for S in batch for a in rest[1:]]
        best = min(best, time.perf_counter() - start)
    np.append(best, fits).tofile(Path(folder, "out"))


if __name__ == "__main__":
    _main(*sys.argv[1:])
