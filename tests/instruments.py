"""Dispatch modes that count a solve's work, memory and launches."""

import contextlib
import weakref
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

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


def storages(tree):
    tensors = [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]


class Launches(TorchDispatchMode):
    """Counts what a GPU would be sent, and the waits for it, while the CPU stands in for one.

    A launch is a Triton kernel, or a torch operation other than a view or a bare allocation. What
    Triton's interpreter does to run a kernel is left out.
    """

    FREE = ("empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh")
    READS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "masked_select")

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.kernels, self.inside = [], [], 0, False

    def __enter__(self):
        from triton.runtime.interpreter import GridExecutor

        self.patches = contextlib.ExitStack()
        run = GridExecutor.__call__

        def launch(executor, *args, **kwargs):
            self.launches.append(executor.fn.__module__)
            self.kernels, self.inside = self.kernels + 1, True
            try:
                return run(executor, *args, **kwargs)
            finally:
                self.inside = False

        self.patches.enter_context(mock.patch.object(GridExecutor, "__call__", launch))
        for name in ("numpy", "tolist"):  # These read values without the dispatcher.
            method = getattr(torch.Tensor, name)

            def read(tensor, *args, name=name, method=method, **kwargs):
                self.waits.append(name)
                return method(tensor, *args, **kwargs)

            self.patches.enter_context(mock.patch.object(torch.Tensor, name, read))
        return super().__enter__()

    def __exit__(self, *details):
        self.patches.close()
        return super().__exit__(*details)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if not self.inside and name in self.READS:
            self.waits.append(name)
        elif not (self.inside or func.is_view or name in self.FREE):
            self.launches.append(name)
        return func(*args, **(kwargs or {}))
