"""The modes in which torch trades a product's accuracy for speed, and how to switch them off."""

import contextlib
import threading
from typing import Any

import torch
from torch import Tensor

from .tracing import is_exporting

_FLAGS: dict[str, Any] = {
    "cuda": torch.backends.cuda.matmul,
    "cpu": torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
}
_AS_IT_IS = contextlib.nullcontext()


def product_epsilon(matrix: Tensor) -> float:
    """Return the relative rounding of the products by which a user may have formed a matrix.

    A float32 one may come from TF32, whatever the flags say by now. It comes from bfloat16 only
    while a flag asks for that.
    """
    if matrix.dtype != torch.float32:
        return torch.finfo(matrix.dtype).eps if matrix.is_floating_point() else 0.0
    coarse = matrix.is_cpu and _IEEE_PRODUCTS.asked_for("cpu") == "bf16"
    return torch.finfo(torch.bfloat16).eps if coarse else 2.0**-10


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Switch off autocast, TF32 and bfloat16 products, any of which would void a certificate."""
    if torch.compiler.is_compiling() and not is_exporting():
        return torch.autocast(like.device.type, enabled=False)
    if like.dtype == torch.float64:  # Neither autocast nor TF32 narrows float64.
        return _AS_IT_IS
    kind = "cpu" if like.is_cpu else like.device.type
    narrows = (
        kind in _FLAGS or torch.amp.is_autocast_available(kind)
    ) and torch.is_autocast_enabled(kind)
    if torch.compiler.is_compiling():
        return torch.autocast(kind, enabled=False) if narrows else contextlib.nullcontext()
    if not narrows and (kind not in _FLAGS or _IEEE_PRODUCTS.are_asked_for(kind)):
        return _AS_IT_IS
    stack = contextlib.ExitStack()
    if narrows:
        stack.enter_context(torch.autocast(kind, enabled=False))
    if kind in _FLAGS:
        _IEEE_PRODUCTS.hold(kind)
        stack.callback(_IEEE_PRODUCTS.release)
    return stack


class _IeeeProducts:
    """Hold the process's flags at full precision while any thread is solving.

    torch has the setting twice: as ``fp32_precision``, and as the older ``allow_tf32`` and
    ``set_float32_matmul_precision``. Reading the older raises if the two disagree, so both move.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: dict[str, str] = {}
        self._saved_older = "highest"

    def asked_for(self, kind: str) -> str:
        return self._saved.get(kind) or _FLAGS[kind].fp32_precision

    def are_asked_for(self, kind: str) -> bool:
        with self._lock:
            return self.asked_for(kind) in ("none", "ieee")

    def hold(self, kind: str) -> None:
        with self._lock:
            self._users += 1
            if _FLAGS[kind].fp32_precision in ("none", "ieee"):
                return
            self._saved = {name: self.asked_for(name) for name in _FLAGS}
            for flags in _FLAGS.values():
                flags.fp32_precision = "ieee"
            self._saved_older = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users or not self._saved:
                return
            torch.set_float32_matmul_precision(self._saved_older)
            for kind, saved in self._saved.items():
                # A flag that was inherited from torch.backends must go on inheriting.
                _FLAGS[kind].fp32_precision = "none"
                if _FLAGS[kind].fp32_precision != saved:
                    _FLAGS[kind].fp32_precision = saved
            self._saved = {}


_IEEE_PRODUCTS = _IeeeProducts()
