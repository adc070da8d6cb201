"""Dispatch modes that count a solve's work, memory and launches."""

import contextlib
import weakref
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from . import emulator

# In units of one matrix product.
COSTS = {
    "mm": 1,
    "bmm": 1,
    "linalg_cholesky_ex": 1 / 6,
    "cholesky_inverse": 1 / 3,
    "linalg_solve_triangular": 1 / 2,
}


class Work(TorchDispatchMode):
    """Adds up the dense cubic work, in products of p × p matrices."""

    def __init__(self, p):
        super().__init__()
        self.p, self.products = p, 0.0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        cost = COSTS.get(func.overloadpacket.__name__)
        if cost and args[0].layout == torch.strided:
            self.products += cost * args[0].numel() * args[0].shape[-1] / self.p**3
        return func(*args, **(kwargs or {}))


class Memory(TorchDispatchMode):
    """Tracks the peak bytes of the tensors made inside it."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        given = {storage.data_ptr() for storage in storages((args, kwargs))}
        for storage in storages(output):
            key = storage.data_ptr()
            if key not in given and key not in self.live:
                self.live[key] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, key)
        self.peak = max(self.peak, sum(self.live.values()))
        return output


class Operations(TorchDispatchMode):
    """Lists torch's operations, other than views and bare allocations."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not (func.is_view or name in Launches.FREE):
            self.names.append(name)
        return func(*args, **(kwargs or {}))


def storages(tree):
    tensors = [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]


class Launches(TorchDispatchMode):
    """Counts what a GPU would be sent, and the waits for it, on the emulated GPU.

    A launch is a Triton kernel, or a torch operation other than a view or a bare allocation. On
    CUDA, torch takes some batches one matrix at a time, and each of those counts.
    """

    FREE = (
        "promote_types",
        "empty",
        "empty_like",
        "new_empty",
        "empty_strided",
        "_unsafe_view",
        "lift_fresh",
    )
    READS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "masked_select")

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.kernels = [], [], []
        self.factorisations = 0

    def __enter__(self):
        self.patches, self.first = contextlib.ExitStack(), len(emulator.gpu().launches)
        for name in ("numpy", "tolist"):  # These read values without the dispatcher.
            method = getattr(torch.Tensor, name)

            def read(tensor, *args, name=name, method=method, **kwargs):
                self.waits.append(name)
                return method(tensor, *args, **kwargs)

            self.patches.enter_context(mock.patch.object(torch.Tensor, name, read))
        return super().__enter__()

    def __exit__(self, *details):
        self.patches.close()
        self.kernels = emulator.gpu().launches[self.first :]
        self.launches += [launch.kernel for launch in self.kernels]
        return super().__exit__(*details)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in self.READS:
            self.waits.append(name)
        elif not (func.is_view or name in self.FREE):
            self.launches += [name] * _launches_on_cuda(name, args)
            self.factorisations += name == "linalg_cholesky_ex"
        return func(*args, **(kwargs or {}))


def _launches_on_cuda(name, args):
    if name not in ("linalg_solve_triangular", "_linalg_eigh"):
        return 1
    count, p = args[0].shape[:-2].numel(), args[0].shape[-1]
    loops = p > 32 if name == "_linalg_eigh" else count <= 8 and p >= 64
    return count if loops else 1
