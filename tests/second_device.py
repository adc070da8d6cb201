"""A second device that needs no hardware.

Its tensors say that they are on "meta", and hold real values on the CPU. As on a GPU, they cannot
become arrays, and an operation cannot mix them with the host's, scalars and indices apart. Unlike
fake tensors they can be read, so they serve the code that branches on values. The device also
refuses what some real one does.

Under ``as_a_second_gpu`` they tell Python that they are on "cuda:1", and their kernels run on the
emulated GPU. So the branches for CUDA run with values, though torch was built without it.
"""

import contextlib
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from torchglasso._foundations import arrays

DEVICE = torch.device("meta")
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
# MPS may lack the first two, and CUDA refuses the others under deterministic algorithms.
UNSAFE = ("take", "special_ndtri", "median", "nanmedian", "kthvalue")


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        strides = None if values.is_sparse else values.stride()
        away = cls._make_wrapper_subclass(
            cls, values.shape, strides, dtype=values.dtype, device=DEVICE
        )
        away.held = values
        return away

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def __repr__(self):
        return f"Away({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.held.tolist()

    @property
    def is_sparse(self):
        return self.held.is_sparse


# torch checks a sparse tensor's layout before it dispatches these.
for method in ("coalesce", "indices", "values", "to_dense", "to_sparse"):
    setattr(Away, method, lambda self, method=method: Away(getattr(self.held, method)()))


def dispatch(func, args, kwargs):
    name = func.overloadpacket.__name__
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    away = any(isinstance(x, Away) for x in tensors)
    target = kwargs.get("device") or (DEVICE if away else None)
    if not away and target != DEVICE:
        return func(*args, **kwargs)
    if away and name in UNSAFE:
        raise RuntimeError(f"{func} is not safe on every device")
    if name == "_to_copy" and away != (target == DEVICE):
        types = {args[0].dtype, kwargs.get("dtype") or args[0].dtype}
        if len(types) > 1 and torch.float64 in types:
            raise RuntimeError("MPS has no float64 to convert to or from on the way")
    if away and name != "copy_":
        operands = [args[0], *args[2:3]] if name in INDEXING else tensors
        written = func._schema.is_mutable and not isinstance(args[0], Away)
        if written or any(not isinstance(x, Away) and x.ndim for x in operands):
            raise RuntimeError(f"{func} mixes devices")
    kwargs = {key: value for key, value in kwargs.items() if key != "layout"}
    plain, options = tree_map_only(Away, lambda x: x.held, (args, kwargs))
    output = func(*plain, **options | ({"device": "cpu"} if "device" in kwargs else {}))
    if target != DEVICE or (name == "copy_" and not isinstance(args[0], Away)):
        return output
    output = tree_map_only(torch.Tensor, Away, output)
    return return_and_correct_aliasing(func, args, kwargs, output) if away else output


class Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """These make their tensors without the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.tensor and kwargs.get("device") == DEVICE:
            return Away(func(*args, **kwargs | {"device": "cpu"}))
        if func is torch.sparse_coo_tensor and isinstance(args[1], Away):
            return Away(func(args[0].held, args[1].held, *args[2:], **kwargs | {"device": "cpu"}))
        if func.__name__ in ("__getitem__", "__setitem__") and isinstance(args[0], Away):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(x) if isinstance(x, list) else x for x in index)
            if func.__name__ == "__setitem__" and not isinstance(args[2], torch.Tensor):
                return func(args[0], index, torch.tensor(args[2], dtype=args[0].dtype))
            return func(args[0], index, *args[2:])
        return func(*args, **kwargs)


@contextlib.contextmanager
def second_device():
    with mock.patch.object(arrays, "_available", torch.device), Constructors(), Operations():
        yield DEVICE


SECOND_GPU = torch.device("cuda", 1)


class AsCuda(TorchFunctionMode):
    """Swaps the two devices' names between Python and torch, and records what crosses over."""

    ANSWERS = {"device": SECOND_GPU, "is_cuda": True, "is_meta": False}  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.waits, self.copies = [], []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, is_away = func.__name__, bool(args) and isinstance(args[0], Away)
        if name == "pin_memory":
            return args[0].clone()
        if is_away and name in ("tolist", "item", "__bool__", "__int__", "__float__", "cpu"):
            self.waits.append(name)
        args, kwargs = tree_map_only(torch.device, self.renamed, (args, kwargs or {}))
        output = func(*args, **kwargs)
        if name == "to" and is_away != isinstance(output, Away):
            (self.copies if kwargs.get("non_blocking") else self.waits).append(name)
        return output

    @staticmethod
    def renamed(device):
        assert device.type != "cuda" or device == SECOND_GPU, f"{device} is not the tensors' own"
        return DEVICE if device == SECOND_GPU else device


@contextlib.contextmanager
def as_a_second_gpu(gpu):
    """Yield the record of waits and copies. A launch must be made with that GPU current."""

    @contextlib.contextmanager
    def made_current(device):
        with mock.patch.object(gpu, "current", device.index):
            yield

    def checked_run(*launch, run=gpu.run):
        assert gpu.current == SECOND_GPU.index, "a kernel was launched on the wrong GPU"
        return run(*launch)

    record, run_backward = AsCuda(), torch.autograd._engine_run_backward

    def backward(*args, **kwargs):
        with Constructors(), record:  # torch leaves these modes while it is inside ``grad``.
            return run_backward(*args, **kwargs)

    no_bytes = {"all": {"current": 0}}
    driver = {
        "device": made_current,
        "get_device_name": lambda _: "emulated",
        "mem_get_info": lambda _: (2**33, 2**33),
        "memory_stats_as_nested_dict": lambda _: dict.fromkeys(
            ("reserved_bytes", "allocated_bytes"), no_bytes
        ),
    }
    with (
        second_device(),
        mock.patch.multiple(Away, create=True, **AsCuda.ANSWERS),
        mock.patch.multiple(torch.cuda, **driver),
        mock.patch.object(gpu, "run", checked_run),
        mock.patch.object(torch.autograd, "_engine_run_backward", backward),
        record,
    ):
        yield record
