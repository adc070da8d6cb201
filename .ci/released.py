"""Run each earlier release's examples, and the code in its docs, on this checkout."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Each release's commit, and its own tests of those. Its package is left behind.
RELEASES = {"6f6f9ef": "tests/test_docs.py", "c298b4e": "tests/public/test_docs.py"}
PARTS = ["README.md", "benchmarks", "docs", "examples", "tests", "pyproject.toml"]
# Those tests make every warning an error, and select.latent now says when it finds no edge.
NEW_WARNING = "-W", "default::torchglasso.select.GridEdgeWarning"

for commit, tests in RELEASES.items():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, *PARTS], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        # That release's page cannot list the names that came after it.
        pytest = [sys.executable, "-m", "pytest", "-k", "not api_page", tests, *sys.argv[1:]]
        subprocess.run([*pytest, *NEW_WARNING], cwd=folder, check=True)
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
        example = "--nproc-per-node=2", "examples/many_processes.py"
        subprocess.run([*torchrun, *example], cwd=folder, check=True)
