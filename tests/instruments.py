"""Dispatch modes that count a solve's work and memory."""

import weakref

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
