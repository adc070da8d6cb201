"""Run each earlier release's examples, and the code in its docs, on this checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Each release's commit, and its own tests of those. Its package is left behind.
RELEASES = {
    "6f6f9ef": "tests/test_docs.py",
    "c298b4e": "tests/public/test_docs.py",
    "12a93c6": "tests/public/test_docs.py",
}
PARTS = ["*.md", "benchmarks", "docs", "examples", "tests", "pyproject.toml"]
# Those tests make every warning an error, and select.latent now says when it finds no edge.
NEW_WARNING = "-W", "default::torchglasso.select.GridEdgeWarning"
HEADLESS = os.environ | {"MPLBACKEND": "agg", "OMP_NUM_THREADS": "1"}

for commit, tests in RELEASES.items():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "--", *PARTS], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        # That release's page cannot list the names that came after it.
        chosen = "-k", "not api_page", "-m", "not slow", tests
        # Its conftest reaches into that release's private modules.
        pytest = [sys.executable, "-m", "pytest", "--noconftest", "-n", "2", *chosen]
        subprocess.run([*pytest, *NEW_WARNING, *sys.argv[1:]], cwd=folder, check=True, env=HEADLESS)
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
        example = "--nproc-per-node=2", "examples/many_processes.py"
        subprocess.run([*torchrun, *example], cwd=folder, check=True)
