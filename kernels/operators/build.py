"""Load the C++ operators: from a binary wheel, or compiled on first use and then cached."""

import contextlib
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import torch

from . import prebuilt

SOURCES = Path(__file__).parents[1] / "cpp"
_REMEDY = (
    "Install GCC 10+ or Clang 12+ (apt install g++, dnf install gcc-c++, or xcode-select "
    "--install), or set CXX to one."
)

# Each library's folder within SOURCES, and its title. They build apart, to keep waits short.
LIBRARIES = {
    "operators": ("engine", "solvers"),
    "graphs": ("graphs", "graph estimators"),
    "sparse": ("sparse", "engine for large graphs"),
    "joint": ("joint", "joint models"),
    "layers": ("layers", "layers"),
}

# -ffast-math would change the whole process's arithmetic. The target is torch 2.10's stable ABI.
PORTABLE_FLAGS = [
    *("-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math"),
    *("-fvisibility=hidden", "-DTORCH_TARGET_VERSION=0x020a000000000000"),
]

_lock = threading.Lock()
_outcomes: "dict[str, Path | BuildError]" = {}


class BuildError(RuntimeError):
    """The C++ operators cannot be built on this machine."""


def load(name: str = "operators") -> Path:
    """Load a library of operators, building it if need be. Return its path."""
    if name not in _outcomes:
        with _lock:
            if name not in _outcomes:
                try:
                    _outcomes[name] = _from_wheel(name) or _find_or_build(name)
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


def flags() -> list[str]:
    """Return the compiler's flags for this machine."""
    native = "-march=native" if platform.machine() in ("x86_64", "amd64") else "-mcpu=native"
    return [*PORTABLE_FLAGS, native, *shlex.split(os.environ.get("TORCHGLASSO_CXXFLAGS", ""))]


def sources(name: str) -> list[str]:
    return [str(path) for path in sorted((SOURCES / LIBRARIES[name][0]).glob("*.cpp"))]


def _from_wheel(name: str) -> Path | None:
    """Flags of the user's own ask for a build from source."""
    library = prebuilt.path(name, prebuilt.level())
    wanted = library.exists() and not os.environ.get("TORCHGLASSO_CXXFLAGS")
    return library if wanted and _try_to_load(library) else None


def _find_or_build(part: str = "operators") -> Path:
    others = {folder for name, (folder, _) in LIBRARIES.items() if name != part}
    files = [path for path in SOURCES.glob("*/*") if path.parent.name not in others]
    stem = _digest(
        [path.read_bytes() for path in sorted(files)], torch.__version__, flags(), _cpu_features()
    )
    compiler = _compiler()
    # An image that was built ahead of time may have shed its compiler since.
    name = f"{stem}-{'*' if compiler is None and 'CXX' not in os.environ else _digest(compiler)}.so"
    for folder in _cache_folders():
        for library in folder.glob(name):
            if _try_to_load(library):
                return library
    if compiler is None:
        raise BuildError(
            f"torchglasso's C++ solvers need a compiler, and none was found. {_REMEDY}"
        )

    from filelock import FileLock

    library = _writable_folder() / name
    # The system releases this lock if its holder is killed.
    with FileLock(library.with_suffix(".lock")):
        if not _try_to_load(library):
            _build(library, part)
    return library


def _try_to_load(library: Path) -> bool:
    try:
        torch.ops.load_library(str(library))
    except OSError:
        return False
    return True


def _build(library: Path, part: str) -> None:
    """Build in a folder of its own and then rename, so that a library is whole or absent."""
    title = LIBRARIES[part][1]
    print(f"torchglasso: compiling the C++ {title}, once for this machine...", file=sys.stderr)
    for abandoned in library.parent.glob(f"{library.stem}.build-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    try:
        from torch.utils import cpp_extension

        prefix = f"{library.stem}.build-"
        with tempfile.TemporaryDirectory(prefix=prefix, dir=library.parent) as folder, _ninja():
            cpp_extension.load(
                f"torchglasso_{part}",
                sources(part),
                extra_cflags=flags(),
                build_directory=folder,
                is_python_module=False,
            )
            os.replace(next(Path(folder).glob("*.so")), library)
    except (ImportError, OSError, RuntimeError, subprocess.SubprocessError) as error:
        raise BuildError(
            f"torchglasso's C++ solvers did not build. {_REMEDY}\n{str(error)[-2000:]}"
        ) from error


@contextlib.contextmanager
def _ninja() -> Iterator[None]:
    """Put ninja on the PATH, where it is not if the virtual environment was never activated."""
    import ninja

    before = os.environ.get("PATH")
    os.environ["PATH"] = os.pathsep.join([before or os.defpath, ninja.BIN_DIR])
    try:
        yield
    finally:
        if before is None:
            del os.environ["PATH"]
        else:
            os.environ["PATH"] = before


def _compiler() -> str | None:
    """Return what the compiler that torch would call says of itself, or None if there is none."""
    if os.name != "posix":
        return None  # MSVC lacks the vector extensions.
    command = shlex.split(os.environ.get("CXX", "c++"))
    try:
        return subprocess.check_output([*command, "--version"], text=True, stderr=subprocess.STDOUT)
    except (OSError, subprocess.CalledProcessError):
        return None


def _cpu_features() -> list[str]:
    """Tell CPUs apart, since machines that share a home folder may not share instructions."""
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        features = [
            line for line in lines if line.startswith(("flags", "Features", "cpu\t", "isa"))
        ]
    except OSError:
        features = [platform.node()]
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
