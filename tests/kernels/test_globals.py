"""Before each launch, Triton compares every global that a kernel reads with its own copy of it."""

import importlib
import pkgutil

import pytest

from torchglasso import _kernels

triton = pytest.importorskip("triton")


def test_no_global_seems_to_have_changed():
    """A NaN is unequal to its copy, and so would stop every launch."""
    names = [
        module.name for module in pkgutil.walk_packages(_kernels.__path__, "torchglasso._kernels.")
    ]
    constants = {
        f"{name}.{key}": value
        for name in names
        for key, value in vars(importlib.import_module(name)).items()
        if isinstance(value, triton.language.constexpr)
    }
    assert "torchglasso._kernels.single_kernel.solve.INF" in constants
    assert [name for name, value in constants.items() if value != value] == []
