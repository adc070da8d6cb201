"""Run Python afresh, for the behaviour that is settled once per process."""

import os
import subprocess
import sys
from pathlib import Path


def start(*arguments, **environment):
    """A value of None removes a variable from the environment."""
    return subprocess.Popen(
        [sys.executable, *arguments],
        env={
            key: str(value)
            for key, value in (os.environ | environment).items()
            if value is not None
        },
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, status=0):
    """Return everything that the process printed."""
    try:
        output, _ = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == status, output
    return output


def python(*arguments, **environment):
    return finish(start(*arguments, **environment))
