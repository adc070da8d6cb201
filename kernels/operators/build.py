"""Load the C++ operators: from a binary wheel, or compiled on first use and then cached."""

import contextlib
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from . import compiler, prebuilt

SOURCES = Path(__file__).parents[1] / "cpp"

# Each library's folder within SOURCES, and its title. They build apart, to keep waits short.
LIBRARIES = {
    "operators": ("engine", "solvers"),
    "graphs": ("graphs", "graph estimators"),
    "sparse": ("sparse", "engine for large graphs"),
    "joint": ("joint", "joint models"),
    "layers": ("layers", "layers"),
}

_lock, _trial = threading.Lock(), threading.local()
_outcomes: "dict[str, Path | BuildError]" = {}


class BuildError(RuntimeError):
    """The C++ operators cannot be built on this machine, or do not work on it."""


def load(name: str = "operators") -> Path:
    """Load a library of operators, building it if need be. Return its path."""
    if name not in _outcomes:
        if on_trial := getattr(_trial, "library", None):
            return on_trial
        with _lock:
            if name not in _outcomes:
                try:
                    _outcomes[name] = _checked(name, _loaded(name))
                except BuildError as error:
                    _outcomes[name] = error
    outcome = _outcomes[name]
    if isinstance(outcome, BuildError):
        raise BuildError(str(outcome))
    return outcome


def is_available(name: str = "operators") -> bool:
    """Say whether a library's operators load, building them if need be."""
    try:
        load(name)
    except BuildError:
        return False
    return True


def is_loaded() -> bool:
    """Say whether the solvers' operators can be called now, with no build."""
    return isinstance(_outcomes.get("operators"), Path)


def sources(name: str) -> list[Path]:
    return sorted((SOURCES / LIBRARIES[name][0]).glob("*.cpp"))


def _loaded(name: str) -> Path:
    """Flags of the user's own ask for a build from source."""
    library = prebuilt.path(name, prebuilt.level())
    if not library.exists() or os.environ.get("TORCHGLASSO_CXXFLAGS"):
        return _find_or_build(name)
    if (fault := _fault_in_loading(library)) is None:
        return library
    try:
        return _find_or_build(name)
    except BuildError as error:
        raise BuildError(f"The wheel's library did not load: {fault}. {error}") from None


def _checked(name: str, library: Path) -> Path:
    """Solve a small problem. A new thread has none of the caller's modes, devices or tracers."""
    from .trials import TRIALS

    with ThreadPoolExecutor(1, initializer=setattr, initargs=(_trial, "library", library)) as pool:
        error = pool.submit(TRIALS[name]).exception()
    if error is not None:
        raise BuildError(
            f"torchglasso's C++ {LIBRARIES[name][1]} failed a check: {error!r}. Please report "
            f"that. To build another library than {library}, set TORCHGLASSO_CXXFLAGS=-O1."
        )
    return library


def _find_or_build(part: str = "operators") -> Path:
    others = {folder for name, (folder, _) in LIBRARIES.items() if name != part}
    files = [path for path in SOURCES.glob("*/*") if path.parent.name not in others]
    contents, command = [path.read_bytes() for path in sorted(files)], compiler.own_command()
    stem = _digest(contents, torch.__version__, compiler.own_flags(), _cpu_features())
    version = compiler.version_of(command)
    # An image that was built ahead of time may have shed its compiler since.
    maker = "*" if version is None and "CXX" not in os.environ else _digest(version)
    name = f"{stem}-{maker}{prebuilt.suffix()}"
    for folder in _cache_folders():
        for library in folder.glob(name):
            if _fault_in_loading(library) is None:
                return library
    if version is None:
        raise BuildError(
            f"torchglasso's C++ solvers need a compiler, and none was found. {compiler.REMEDY}"
        )

    from filelock import FileLock

    library = _writable_folder() / name
    # The system releases this lock if its holder is killed.
    with FileLock(library.with_suffix(".lock")):
        if _fault_in_loading(library) is not None:
            _build(library, part)
    return library


def _fault_in_loading(library: Path) -> str | None:
    try:
        torch.ops.load_library(str(library))
    except OSError as error:
        return str(error.__cause__ or error)
    return None


def _build(library: Path, part: str) -> None:
    """Build in a folder of its own and then rename, so that a library is whole or absent."""
    title, prefix = LIBRARIES[part][1], f"{library.stem}.build-"
    print(f"torchglasso: compiling the C++ {title}, once for this machine...", file=sys.stderr)
    for abandoned in library.parent.glob(f"{prefix}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    command = [*compiler.own_command(), *compiler.own_flags()]
    try:
        with tempfile.TemporaryDirectory(prefix=prefix, dir=library.parent) as folder:
            made = Path(folder, library.name)
            compiler.compile_library(command, sources(part), Path(torch.__file__).parent, made)
            os.replace(made, library)  # Windows would not rename one that was loaded.
        fault = _fault_in_loading(library)
    except (OSError, subprocess.CalledProcessError) as error:
        fault = getattr(error, "output", None) or str(error)
    if fault is not None:
        raise BuildError(
            f"torchglasso's C++ solvers did not build. {compiler.REMEDY}\n{fault[-2000:]}"
        )


def _cpu_features() -> list[str]:
    """Tell CPUs apart, since machines that share a home folder may not share instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        features = [
            line for line in lines if line.startswith(("flags", "Features", "cpu\t", "isa"))
        ]
    except OSError:  # Other systems build for a level of instructions, which the flags name.
        features = [platform.node()] * (sys.platform == "linux")
    return [platform.machine(), *features]


def _cache_folders() -> Iterator[Path]:
    chosen = os.environ.get("TORCH_EXTENSIONS_DIR") or os.environ.get("XDG_CACHE_HOME")
    yield Path(chosen or os.path.expanduser("~/.cache"), "torchglasso")
    # For a read-only home. Others can write beside it, so it must be this user's alone.
    with contextlib.suppress(OSError, AttributeError):
        spare = Path(tempfile.gettempdir(), f"torchglasso-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        if spare.lstat().st_uid == os.getuid() and not spare.lstat().st_mode & 0o077:
            yield spare


def _writable_folder() -> Path:
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    raise BuildError(
        "torchglasso has nowhere to build its C++ solvers: set TORCH_EXTENSIONS_DIR to a folder "
        "that it may write to."
    )


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
