"""The module that ships: buffers, and plain torch operations on them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.arrays import ArrayLike, in_order
from ..._foundations.gaussian import in_pieces, log_density
from ..._foundations.host import moved
from ..._foundations.stored import check_format, metadata_in, plain_names
from ..._foundations.tables import Names
from ..._kernels.plain.reference import wide_dtype
from ..points import check_shape
from .sparse import SparseForm, parts_of

_FORMAT = 4
_EMPTY = (
    "This FrozenGaussian holds no Gaussian yet. Load a state dict, or freeze a layer that has seen "
    "data."
)
# These follow from the others, and are not stored.
_DERIVED = "_centres", "_levels", "_origin", "_pulls", "_reaches"


def _no_buffers(device: torch.device | None = None) -> dict[str, Tensor]:
    new = functools.partial(torch.full, device=device)
    floats = {name: new((0,), 0.0) for name in ("means", "weights", "logdets", "factors", "values")}
    indices = {name: new((0,), 0, dtype=torch.int32) for name in ("columns", "offsets")}
    scalars = {"df": 0.0, "cancels": False, "format_version": _FORMAT}
    return floats | indices | {name: new((), value) for name, value in scalars.items()}


class FrozenGaussian(torch.nn.Module):
    """Fitted Gaussians or Student's t, for scoring. ``freeze`` on a layer or a result makes one.

    It has no solver, so it goes through ``torch.export`` and ``torch.onnx.export``. Its methods
    take and give the shapes that those of what was frozen did, and are differentiable in X.
    ``FrozenGaussian()`` is empty. Any one takes its shapes from the state dict that it loads.

    Attributes
    ----------
    means : Tensor, ``(..., p)``
    weights : Tensor
        A mixture's ``(K,)`` weights. Otherwise it is empty.
    names : tuple or None
        The variables' names, to which a DataFrame's columns are matched.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 500, seed=0)
    >>> frozen = tg.nn.FeaturePrecision(20, 0.3).update(X).freeze()
    >>> served = tg.nn.FrozenGaussian()
    >>> _ = served.load_state_dict(frozen.state_dict())
    >>> served(X[:3]).shape
    torch.Size([3])
    """

    means: Tensor
    weights: Tensor
    logdets: Tensor  # It has the shape of the precisions' batch.
    factors: Tensor  # U, for which Θ = UUᵀ. It is empty if the next three hold a ``SparseForm``.
    values: Tensor
    columns: Tensor
    offsets: Tensor
    cancels: Tensor  # Whether the sparse form must be summed in float64.
    df: Tensor  # 0 for a Gaussian.
    format_version: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.names: Names = None
        for name, buffer in _no_buffers().items():
            self.register_buffer(name, buffer)
        for name in _DERIVED:
            self.register_buffer(name, None, persistent=False)
        self._df: float | None = None
        self._is_mixture = self._cancels = False
        self._parts: Any = None

    def forward(self, X: ArrayLike) -> Tensor:
        """Return ``log_prob(X)``."""
        return self.log_prob(X)

    def log_prob(self, X: ArrayLike) -> Tensor:
        """Return the log-densities.

        A mixture takes ``(..., p)`` points and gives ``(...)``. Any other batch takes
        ``(..., n, p)``, whose leading dimensions broadcast against its own, and gives ``(..., n)``.
        """
        points = self._read(X)
        joint = self._joint(points)
        return self._shaped(joint.logsumexp(0) if self._is_mixture else joint, points)

    def mahalanobis(self, X: ArrayLike) -> Tensor:
        """Return the squared distances, shaped as ``log_prob`` is. A mixture's are ``(..., K)``."""
        points = self._read(X)
        squares = self._squares(points)
        if self._is_mixture:
            return squares.T.reshape(*points.shape[:-1], len(self.weights))
        return self._shaped(squares, points)

    def predict_proba(self, X: ArrayLike) -> Tensor:
        """Return each point's ``(..., K)`` posterior over a mixture's components.

        In any other batch, those are the equally likely members along its last dimension.
        """
        return self._logits(X).softmax(-1)

    def predict(self, X: ArrayLike) -> Tensor:
        """Return each point's most probable component, or −1 if the point is not finite."""
        best, labels = self._logits(X).max(-1)
        return labels.masked_fill(~best.isfinite(), -1)

    def extra_repr(self) -> str:
        if self._centres is None:
            return ""
        *batch, p = self.means.shape
        size = f"n_components={batch[0]}" if self._is_mixture else f"batch_shape={tuple(batch)}"
        return f"n_features={p}, {size}, df={self._df}, sparse={self._parts is not None}"

    @classmethod
    def _holding(cls, buffers: dict[str, Tensor], names: Names) -> Self:
        frozen, device = cls(), buffers["means"].device
        frozen._buffers.update(_no_buffers(device) | buffers)
        frozen.names = names
        frozen._derive()
        return frozen.eval()

    def _derive(self) -> None:
        self._buffers.update(dict.fromkeys(_DERIVED))
        means = self.means
        if means.shape == (0,) or (means.is_meta and type(means) is Tensor):
            return
        p, logdets = means.shape[-1], self.logdets.to(wide_dtype(means))
        self._df, self._cancels = float(self.df) or None, bool(self.cancels)
        self._is_mixture = self.weights.numel() > 0
        self._parts = parts_of(self.offsets, p) if self.offsets.numel() else None
        if self._is_mixture:
            logdets = logdets + 2 * self.weights.to(logdets.dtype).log()
        self._centres = means.unsqueeze(-2)
        self._levels = log_density(means.new_zeros(1), logdets, p, self._df)
        if self.logdets.numel() == 1 and means.ndim == 2 and len(means) > 1:
            self._derive_shared()

    def _derive_shared(self) -> None:
        """Prepare ‖x − m‖² = ‖x‖² − 2x·Θm + ‖m‖², in Θ's norm, for means that share a precision."""
        wide, is_alive = wide_dtype(self.means), self.weights > 0 if self._is_mixture else ...
        self._origin = self.means[is_alive].nan_to_num(0, 0, 0).mean(0)
        moves = self.means.to(wide) - self._origin
        if self._parts is None:  # Then x is whitened first, and Θ becomes the identity.
            moves = pulls = moves @ self.factors.flatten(0, -2).to(wide)
        else:
            pulls = self._sparse_form().times(moves)
        self._pulls, self._reaches = -2 * pulls, torch.linalg.vecdot(pulls, moves).unsqueeze(1)

    def _read(self, X: ArrayLike) -> Tensor:
        centres = self._buffers["_centres"]
        if centres is None:
            raise ValueError(_EMPTY)
        if type(X) is not Tensor or self.names is not None:
            X = in_order(X, "X", self.names)
        if X.ndim != 2 or X.shape[1] != centres.shape[-1]:
            check_shape(X, centres.shape[-1], () if self._is_mixture else centres.shape[:-2])
        if X.dtype == centres.dtype and X.device == centres.device:
            return X
        return moved(
            X, centres.device, wide_dtype(centres) if X.dtype == torch.float64 else centres.dtype
        )

    def _shaped(self, scores: Tensor, points: Tensor) -> Tensor:
        if points.ndim == 1:
            return scores.squeeze(-1)
        return scores.view(points.shape[:-1]) if self._is_mixture and points.ndim > 2 else scores

    def _logits(self, X: ArrayLike) -> Tensor:
        points = self._read(X)
        if self.means.ndim == 1:
            raise ValueError(
                "One Gaussian has no components to choose from. Call log_prob, or freeze a mixture "
                "or a result with (K, p) means."
            )
        logits = self._joint(points).mT.contiguous()
        if self._is_mixture:
            return logits.view(*points.shape[:-1], len(self.weights))
        return logits.squeeze(-2) if points.ndim == 1 else logits

    def _joint(self, points: Tensor) -> Tensor:
        """Return the log-densities under each member, which include a component's weight."""
        squares, levels, df = self._squares(points), self._buffers["_levels"], self._df
        assert levels is not None
        if df is None:
            return levels.sub(squares, alpha=0.5)
        return levels.sub((squares / df).log1p(), alpha=(df + points.shape[-1]) / 2)

    def _squares(self, points: Tensor) -> Tensor:
        buffers: Any = self._buffers
        if points.ndim != 2 and (self._is_mixture or points.ndim == 1):
            points = points.reshape(-1, points.shape[-1])
        centres, factors = buffers["_centres"], buffers["factors"]
        needed = 3 * centres.numel() // centres.shape[-1] * points.shape[-2] * points.element_size()
        memory.require(needed, points.device, "Scoring these points", "Score a part of the points.")
        if self._parts is None and factors.dtype != points.dtype:
            factors = factors.to(points.dtype)
        with full_precision(points):
            if buffers["_pulls"] is not None and points.ndim == 2:
                return self._shared_squares(points, factors)
            if self._parts is not None:
                return self._sparse_form().squares(points, centres)
            return in_pieces(lambda x: _squared_norms(x, factors), points, centres)

    def _shared_squares(self, points: Tensor, factors: Tensor) -> Tensor:
        """The three terms cancel for a point near its mean, so they are summed in float64."""
        buffers: Any = self._buffers
        pulls, origin = buffers["_pulls"], buffers["_origin"]
        if self._parts is None:
            moved = ((points - origin) @ factors.flatten(0, -2)).to(pulls.dtype)
            squares = torch.linalg.vecdot(moved, moved)
        else:
            moved = points.to(pulls.dtype)
            form = self._sparse_form()._replace(batch=())
            squares, moved = form.squares(moved, origin[None]), moved - origin
        total = torch.addmm(buffers["_reaches"] + squares, pulls, moved.T)
        return total.to(points.dtype).clamp_min(0)

    def _sparse_form(self) -> SparseForm:
        buffers: Any = self._buffers
        arrays = buffers["values"], buffers["columns"], buffers["offsets"]
        return SparseForm(*arrays, buffers["logdets"].shape, self._parts, self._cancels)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(buffer: Tensor) -> Tensor:
            """No cast makes a buffer narrower than float32, or an index a float."""
            found = fn(buffer)
            is_cast = buffer.is_floating_point() and found.itemsize >= 4
            return found if is_cast or found.dtype == buffer.dtype else buffer.to(found.device)

        if self.means.is_meta:  # to_empty would leave garbage, which could pass for a Gaussian.
            with torch.device("cpu"):
                self._buffers.update(_no_buffers())
        self._buffers.update(dict.fromkeys(_DERIVED))
        super()._apply(convert, recurse)
        self.format_version.fill_(_FORMAT)
        self._derive()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.names is not None:
            metadata_in(destination, prefix)["names"] = plain_names(self.names)

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: Any, prefix: str, metadata: Any, *args: Any
    ) -> None:
        if prefix + "format_version" in state_dict:
            check_format(int(state_dict[prefix + "format_version"]), _FORMAT, "state dict")
        given = {name: state_dict.get(prefix + name) for name in _no_buffers()}
        if all(isinstance(value, Tensor) for value in given.values()):
            like = self.means
            floats = torch.promote_types(like.dtype, given["means"].dtype)
            for name, value in given.items():
                dtype = floats if value.is_floating_point() else value.dtype
                self._buffers[name] = like.new_empty(value.shape, dtype=dtype)
            self.names = metadata.get("names")
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self._derive()

    def __getstate__(self) -> dict[str, Any]:
        buffers = self._buffers | dict.fromkeys(_DERIVED)
        return super().__getstate__() | {"_buffers": buffers, "_parts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        check_format(int(self.format_version), _FORMAT, "module")
        self._derive()


torch.serialization.add_safe_globals([FrozenGaussian])


def _squared_norms(centred: Tensor, factors: Tensor) -> Tensor:
    """Return ‖Uᵀx‖², which is a sum with nothing to cancel."""
    is_flat = centred.ndim == 3 == factors.ndim and centred.shape[0] == factors.shape[0]
    whitened = torch.bmm(centred, factors) if is_flat else centred @ factors
    return torch.linalg.vecdot(whitened, whitened)
