"""Read S and α as a flat batch of problems on one device, and check their values."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .._foundations import memory
from .._foundations.arithmetic import product_epsilon
from .._foundations.arrays import ArrayLike, as_tensor, column_names, placement
from .._foundations.errors import Labels
from .._foundations.host import CPU, every, moved, some, to_device, to_host
from .._foundations.linalg import diagonal, symmetric_part
from .._foundations.matching import as_matrix
from .._kernels.operators import native
from .faults import Validity, bad_entry, bad_penalty, diagonal_fault, relative_asymmetry
from .posed import Posed
from .settings import Settings

# |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ) up to this is taken for rounding, even if S has since left float32.
_ROUNDING_ASYMMETRY = 1e-4
_LARGEST_FLOAT32 = torch.finfo(torch.float32).max


class Problem(Validity, Posed):
    """B problems of size p. Reading them looks at no value, and so does not wait for the device.

    Θᵢᵢ is positive, so the diagonal's penalty is linear and merely adds to S. After ``check``, only
    ``diagonal`` describes the diagonal: those of ``S`` and ``penalty`` are ignored.
    """

    S: Tensor  # (B, p, p). It may be the user's memory.
    penalty: Tensor  # (B, 1, 1) or (B, p, p). It may hold inf.
    home: torch.device  # Where the result goes.
    asymmetry: float  # The most that is taken for rounding, relative to √(SᵢᵢSⱼⱼ).
    is_checked = False  # The checks find the rest.
    diagonal: np.ndarray  # (B, p): Sᵢᵢ + Λᵢᵢ, which is also the optimal covariance's diagonal.
    alpha: np.ndarray | None = None  # (B,): the penalty again, on the host, if it is a scalar.
    components: np.ndarray | None = None  # (B, p): screening's labels, once they are known.
    order: np.ndarray | None = None  # (B, p): that in which C++ is to sweep the variables.

    def __init__(
        self, S: ArrayLike, alpha: ArrayLike, settings: Settings, in_cpp: bool = False
    ) -> None:
        """With ``in_cpp``, the matrices go to the CPU, and C++ will check them."""
        S = as_matrix(S, "S")
        names, S = column_names(S), as_tensor(S, "S")
        self.on_error, self.in_cpp = settings.on_error, in_cpp
        self.asymmetry = max(_ROUNDING_ASYMMETRY, 4 * product_epsilon(S))
        self.home, dtype = placement(S, settings.device, settings.dtype)
        device, is_number = CPU if in_cpp else self.home, isinstance(alpha, float)
        if not is_number:
            alpha = as_tensor(as_matrix(alpha, "alpha", names), "alpha")
        batch_shape, p = broadcast_batch(S.shape, () if is_number else alpha.shape), S.shape[-1]
        shape = *batch_shape, p, p
        if math.prod(shape) > memory.TRIFLE // 64:
            is_ready = S.shape == shape and S.is_contiguous()
            is_copied = not (is_ready and S.device == device and S.dtype == dtype)
            per_edge = not is_number and _side(alpha, p) > 1
            needed = (1 + is_copied + (not in_cpp) + 3 * per_edge) * math.prod(shape)
            subject = f"A problem of shape {shape}"
            memory.require(needed * dtype.itemsize, device, subject, memory.remedy_for(shape))
        read = flat_batch if not is_number else _kept_penalty if in_cpp else _uniform_penalty
        self.S = flat_batch(S, batch_shape, p, device, dtype)
        self.penalty = read(alpha, batch_shape, p, device, dtype)  # type: ignore[operator]
        self.labels = Labels(batch_shape, names)
        self.penalize_diagonal = settings.penalize_diagonal
        self.pose(settings, self.S.shape[0], p, dtype)

    def take(self, mask: np.ndarray) -> Self:
        """A part cannot name its members as the user knows them, so it only marks their faults."""
        if every(mask):
            return self
        part = super().take(mask)
        part.on_error = "nan"
        return part

    def check(self) -> Self:
        """Raise for an invalid problem, or mark it so. This waits for the device."""
        if not self.is_checked:
            self.check_entries().check_diagonal()
        self.is_checked = True
        return self

    def check_entries(self) -> Self:
        """Check all but the diagonal, which may still rule out a solution."""
        S, given, labels = self.S, self.penalty, self.labels
        # ΣΛ∘|Θ| sees only the symmetric part, and refit has made its own penalty so.
        if (per_edge := given.shape[-1] > 1) and self.settings.solver != "refit":
            distinct = given[:1] if given.stride(0) == 0 else given
            self.penalty = symmetric_part(distinct).expand_as(given)
        if self.in_cpp:
            self.S = S = S.contiguous()
            asymmetry, self.components = native.survey(S, self.penalty)
            self.diagonal, own = (x.numpy().diagonal(0, 1, 2).astype(float) for x in (S, given))
            least = given.numpy().min(axis=(1, 2)) if per_edge else own[:, 0]
        else:
            asymmetry, self.diagonal, own, least = to_host(
                relative_asymmetry(S).amax((1, 2)), diagonal(S), diagonal(given), given.amin((1, 2))
            )
        self.alpha, self.valid = None if per_edge else own[:, 0], np.ones(len(S), dtype=bool)
        self.reject(~(asymmetry <= self.asymmetry), lambda k: bad_entry(S[k], labels, k))
        self.reject(~(least >= 0), lambda k: bad_penalty(given, labels, k))
        if self.settings.penalize_diagonal:  # By now any NaN or inf in S has been replaced.
            self.diagonal += own
        # C++ reads either triangle, so they must agree as closely as its certificate assumes.
        if self.in_cpp and some(asymmetry > 2 * torch.finfo(S.dtype).eps):
            self.S = symmetric_part(S)
        return self

    def check_diagonal(self) -> Self:
        usable, labels = usable_diagonal(self.diagonal, self.S.dtype), self.labels

        def explain(k: int) -> ValueError:
            i = int(usable[k].argmin())
            subject, variance = labels.variable(i) + labels.in_member(k), float(self.S[k, i, i])
            error = diagonal_fault(subject, variance, self.diagonal[k, i], self.S.dtype)
            if self.diagonal[k, i] == variance == 0:
                error.args = (
                    f'{error} Or pass scale="variance", which gives it a small variance.',
                )
            return error

        self.reject(np.asarray(~usable.all(axis=1)), explain)
        return self

    def reject(self, faulty: np.ndarray, explain: Callable[[int], ValueError]) -> None:
        if some(faulty):
            super().reject(faulty, explain)
            self.diagonal[faulty] = 1

    def cold_start(self) -> Tensor:
        """Return diag(S + Λ)⁻¹, which is the answer for every variable that is in no block."""
        precision = memory.zeros(self.S.shape, self.S.dtype, self.S.device)
        diagonal(precision).copy_(to_device(1 / self.diagonal, self.S.device, self.S.dtype))
        return precision


def usable_diagonal(total: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Test each Sᵢᵢ + Λᵢᵢ. Θᵢᵢ is from 1 to 1 / eps times its reciprocal, and must not overflow."""
    limits = torch.finfo(dtype)
    return (total >= limits.tiny / limits.eps) & (total <= limits.eps / limits.tiny)


def flat_batch(
    matrices: Tensor, batch_shape: tuple[int, ...], p: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Broadcast to ``(B, p, p)``, or to ``(B, 1, 1)`` if there is one number for each problem."""
    matrices = moved(matrices.detach() if matrices.requires_grad else matrices, device, dtype)
    shape = matrices.shape
    if shape != (*batch_shape, p, p) and shape != (*batch_shape, 1, 1):
        side = _side(matrices, p)
        return matrices.expand(*batch_shape, side, side).reshape(math.prod(batch_shape), side, side)
    if len(shape) == 3:
        return matrices
    return matrices.unsqueeze(0) if len(shape) == 2 else matrices.flatten(0, -3)


def _uniform_penalty(
    alpha: float, batch_shape: tuple[int, ...], p: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Make a number ``(B, 1, 1)``. NumPy does in one step what torch would in three."""
    wide = dtype == torch.float64 or abs(alpha) > _LARGEST_FLOAT32  # NumPy warns of an overflow.
    value = torch.from_numpy(np.array(alpha, np.float64 if wide else np.float32, ndmin=2))
    return flat_batch(value, batch_shape, p, device, dtype)


# A loop repeats its alpha, and making the tensor is a tenth of a small solve. Only the CPU's are
# kept: on a device one would belong to a stream or a CUDA graph.
_kept_penalty = functools.lru_cache(maxsize=16)(_uniform_penalty)


def _side(matrices: Tensor, p: int) -> int:
    return 1 if math.prod(matrices.shape[-2:]) == 1 else p


def broadcast_batch(S: tuple[int, ...], alpha: tuple[int, ...]) -> tuple[int, ...]:
    """Return the batch's shape, from the shapes of the two arguments."""
    if len(S) < 2 or S[-1] != S[-2] or S[-1] == 0:
        raise ValueError(
            f"S has shape {tuple(S)}, but must be a square (..., p, p) with p ≥ 1. For samples X, "
            "pass torchglasso.empirical_covariance(X) or torchglasso.correlation(X)."
        )
    p = S[-1]
    if len(alpha) == 0 or alpha == (*S[:-2], 1, 1):
        return tuple(S[:-2])
    if len(alpha) == 1:
        raise ValueError(
            "A 1-D alpha is ambiguous. For one value per problem write alpha[:, None, None]; for "
            f"one per edge pass a ({p}, {p}) matrix."
        )
    rank = max(len(S), len(alpha))
    pairs = list(
        zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in (S, alpha)), strict=True)
    )
    shape = tuple(theirs if ours == 1 else ours for ours, theirs in pairs)
    if shape[-2:] != (p, p) or any(
        theirs not in (1, size) for (_, theirs), size in zip(pairs, shape, strict=True)
    ):
        raise ValueError(
            f"alpha has shape {tuple(alpha)}, which does not broadcast against S of shape "
            f"{tuple(S)}. Use a number, ({p}, {p}) per edge, or (B, 1, 1) per problem."
        )
    return shape[:-2]
