"""The build on first use, in the places where builds go wrong."""

import os
import shutil
import signal
import time

import pytest
import torch

import torchglasso as tg
from torchglasso._foundations import libraries
from torchglasso._kernels.operators import build, layers

from ..processes import finish, python, start

SOLVE = "import torchglasso as tg; print(tg.glasso([[6, 2], [2, 1]], 0.1).converged)"
NOTICE = "compiling the C++ solvers"


@pytest.mark.slow
def test_a_killed_build_then_two_at_once_then_none(tmp_path):
    # No virtual environment on the PATH; and warnings are errors, in the quickest of builds.
    folders = os.environ["PATH"].split(os.pathsep)
    environment = {
        "TORCH_EXTENSIONS_DIR": tmp_path,
        "PATH": os.pathsep.join(f for f in folders if not os.path.exists(f"{f}/../pyvenv.cfg")),
        "TORCHGLASSO_CXXFLAGS": "-O0 -Wall -Wextra -Werror",
    }
    victim = start("-c", SOLVE, **environment)
    deadline = time.monotonic() + 120
    while not list(tmp_path.rglob("*.build-*")) and time.monotonic() < deadline:
        time.sleep(0.05)
    os.killpg(victim.pid, signal.SIGKILL)
    assert NOTICE in finish(victim, -signal.SIGKILL)

    outputs = list(map(finish, [start("-c", SOLVE, **environment) for _ in range(2)]))
    assert all("True" in output for output in outputs)
    assert sorted(len(output.splitlines()) for output in outputs) == [1, 2]
    assert not list(tmp_path.rglob("*.build-*"))

    # An image may drop its compiler once the libraries are built.
    assert "compiling the C++ graph estimators" in python("-m", "torchglasso", **environment)
    report = python("-m", "torchglasso", **environment | {"PATH": "", "CXX": None})
    assert "compiling" not in report
    assert str(tmp_path) in report
    assert "solve uses glasso" in report


WITHOUT_COMPILER = """
import warnings, torchglasso as tg
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    solvers = [tg.solve([[6, 2], [2, 1]], 0.1).solver for _ in range(2)]
print(*solvers, len(caught), caught[0].message)
try:
    tg.dpglasso([[6, 2], [2, 1]], 0.1)
except RuntimeError as error:
    print(error)
"""


def test_without_a_compiler(tmp_path):
    environment = {"TORCH_EXTENSIONS_DIR": tmp_path, "CXX": tmp_path / "absent"}
    warned, raised = python("-c", WITHOUT_COMPILER, **environment).splitlines()
    assert warned.startswith("dual_gradient dual_gradient 1 ")
    assert "apt install g++" in warned
    assert "apt install g++" in raised
    assert "solve uses dual_gradient" in finish(start("-m", "torchglasso", **environment), 1)


@pytest.mark.parametrize("call", ["pista(S, 0.1)", "gista(S, 0.1)", "refit(S, S)"])
def test_every_solver_that_would_use_cpp_says_that_it_is_missing(call, tmp_path):
    script = f"import torchglasso as tg; S = [[6, 2], [2, 1]]; tg.{call}"
    output = python("-c", script, TORCH_EXTENSIONS_DIR=tmp_path, CXX=tmp_path / "absent")
    assert "RuntimeWarning: The slower dual_gradient is taking the place of C++" in output


@pytest.fixture
def requested(monkeypatch, tmp_path):
    """Return a function giving the library that would be built, without building it."""
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(build.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(build, "_build", lambda *_: None)
    return build._find_or_build


def test_the_cache_tells_builds_apart(requested, monkeypatch, tmp_path):
    sources = shutil.copytree(build.SOURCES, tmp_path / "sources")
    (sources / "foundations" / "simd.h").write_text("changed")
    seen = [requested()]
    assert requested() == seen[0]
    for owner, name, value in [
        (build, "SOURCES", sources),
        (build.torch, "__version__", "9.9"),
        (build.compiler, "version_of", lambda _: "another"),
        (build, "_cpu_features", lambda: ["sse2"]),
    ]:
        monkeypatch.setattr(owner, name, value)
        seen.append(requested())
    assert len(set(seen)) == 5


def test_an_unwritable_cache_and_a_damaged_library(requested, monkeypatch, tmp_path):
    (tmp_path / "cache").write_text("A file, where a folder is wanted: even root cannot write.")
    library = requested()
    assert library.parent == tmp_path / f"torchglasso-{os.getuid()}"
    library.write_text("truncated")
    rebuilt = []
    monkeypatch.setattr(build, "_build", lambda path, _: rebuilt.append(path))
    assert [requested()] == rebuilt
    library.parent.chmod(0o777)
    with pytest.raises(RuntimeError, match="TORCH_EXTENSIONS_DIR"):
        requested()


@pytest.mark.parametrize(
    ("capability", "level"),
    [("AVX512", "avx512"), ("AVX2", "avx2"), ("NO AVX", "baseline"), ("SVE256", "baseline")],
)
def test_a_wheel_s_library_suits_the_cpu(capability, level, monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHGLASSO_CXXFLAGS", raising=False)
    monkeypatch.setattr(build.prebuilt, "FOLDER", tmp_path)
    monkeypatch.setattr(build.torch.backends.cpu, "get_cpu_capability", lambda: capability)
    for own in build.prebuilt.LEVELS:
        (tmp_path / f"joint-{own}.so").write_text("damaged")
    monkeypatch.setattr(build, "_find_or_build", lambda _: "built")
    assert build._loaded("joint") == "built"
    monkeypatch.setattr(build, "_fault_in_loading", lambda _: None)
    assert build._loaded("joint") == tmp_path / f"joint-{level}.so"
    assert build._loaded("graphs") == "built"
    monkeypatch.setenv("TORCHGLASSO_CXXFLAGS", "-g")
    assert build._loaded("joint") == "built"


@pytest.fixture
def unloaded(monkeypatch):
    monkeypatch.setattr(build, "_outcomes", {})
    monkeypatch.setattr(libraries, "_warned", set())


def test_a_wheel_s_library_that_does_not_load_gives_one_warning(unloaded, monkeypatch, tmp_path):
    monkeypatch.delenv("TORCHGLASSO_CXXFLAGS", raising=False)
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.setattr(build.prebuilt, "FOLDER", tmp_path)
    build.prebuilt.path("operators", build.prebuilt.level()).write_text("damaged")
    with pytest.warns(RuntimeWarning, match="wheel's library did not load") as seen:
        solvers = [tg.solve([[6, 2], [2, 1]], 0.1).solver for _ in range(2)]
    assert (len(seen), solvers) == (1, ["dual_gradient"] * 2)


class Spoilt:
    """Stands for an operator, and spoils one of its inputs on the way to the real one."""

    def __init__(self, operator, place):
        self.default = lambda *x: operator.default(*x[:place], x[place] * 1.05, *x[place + 1 :])


@pytest.mark.parametrize(
    ("name", "operator", "place"),
    [
        ("operators", "solve", 1),
        ("operators", "adjoint", 5),
        ("graphs", "regress", 6),
        ("sparse", "open_job", 4),
        ("joint", "split", 2),
        ("layers", "moments", 0),
    ],
)
def test_a_wrong_library_is_not_used(name, operator, place, monkeypatch, request):
    build.load(name)
    request.getfixturevalue("unloaded")
    own = getattr(torch.ops, "torchglasso" if name == "operators" else f"torchglasso_{name}")
    monkeypatch.setattr(own, operator, Spoilt(getattr(own, operator), place))
    monkeypatch.setattr(layers, "operators", layers.operators.__wrapped__)
    with pytest.warns(RuntimeWarning, match="failed a check.*wrong answer") as seen:
        assert not any(libraries.has_operators(name) for _ in range(2))
    assert len(seen) == 1


def test_the_checks_pass_whatever_the_caller_s_modes(unloaded):
    with torch.device("meta"), torch.autocast("cpu"), torch.inference_mode():
        assert all(map(libraries.has_operators, build.LIBRARIES))


def test_an_allocation_that_fails_in_cpp_is_an_error():
    with pytest.raises(RuntimeError, match=r"alloc|failed"):
        layers.operators().moments(torch.zeros(1, 1).expand(2**24, 2**24), None, 0.0)
