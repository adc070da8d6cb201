"""A sparse Gaussian mixture as it stands: its state, and all that can be read from that."""

import math
import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, distributions

from .._core.result import Result
from .._core.settings import Settings
from .._foundations import memory
from .._foundations.arrays import ArrayLike, can_read_values
from .._foundations.gaussian import Factor, refuse_student
from .._foundations.linalg import diagonal
from .._foundations.matching import by_rows
from .._foundations.renamed import formerly_weights
from .._kernels.plain.reference import total, wide_dtype
from .._samples.covariance import checked_weights
from ..models._joint import LinkName
from ..models._joint.result import JointResult
from ._base import metadata_in
from ._components import Components
from ._objective import RULES, Objective, Rule
from ._running import RunningLayer
from ._statistics import Moments


class MixtureModel(RunningLayer):
    """All that decides a score is in the buffers, so a copy or an average of those is a mixture."""

    n_components: int
    names: tuple[Hashable, ...] | None = None
    weights: Tensor
    means: Tensor
    empirical_covariances: Tensor
    solved_precisions: Tensor
    # Exactly 0 while solved_precisions holds the precisions, as after a fit, whose debiasing cannot
    # be had from the statistics. Otherwise they are solved when read. Only zeros average to 0.
    stale: Tensor
    rule_index: Tensor  # It carries alpha_rule through a state dict.
    _rule: Rule
    coupling: float = 0.0
    link: LinkName = "group"
    pooling: float = 0.0

    @property
    def alpha_rule(self) -> Rule:
        return self._rule

    @alpha_rule.setter
    def alpha_rule(self, rule: Rule) -> None:
        if rule not in RULES:
            raise ValueError(f"alpha_rule is {rule!r}: use 'same' or 'inverse_share'")
        self._rule = rule
        self.rule_index.fill_(RULES.index(rule))

    @property
    def precisions(self) -> Tensor:
        readable = can_read_values() and self.layer.waits
        if readable and not self.stale:
            return self.solved_precisions
        solved = self._solved(*self._problem()).precision.to(self.means.dtype)
        solved = solved.expand_as(self.solved_precisions)
        return solved if readable else solved.where(self.stale != 0, self.solved_precisions)

    @property
    def alive(self) -> Tensor:
        return self.weights > 0

    def log_prob(self, X: ArrayLike) -> Tensor:
        """Return the log-density of ``(..., p)`` points."""
        return self._joint(X).logsumexp(0)

    def predict_proba(self, X: ArrayLike) -> Tensor:
        """Return each point's ``(..., K)`` posterior over the components."""
        self._check_fitted("predict_proba")
        return self._joint(X).softmax(0).movedim(0, -1).contiguous()

    def predict(self, X: ArrayLike) -> Tensor:
        """Return each point's most probable component.

        A point that has none is an error. Where that cannot be raised, as with ``wait=False`` or
        under ``torch.compile``, it gets −1.
        """
        self._check_fitted("predict")
        best, labels = self._joint(X).max(0)
        lost = ~best.isfinite()
        if self.layer.waits and can_read_values() and lost.any():
            raise ValueError(
                f"Row {int(lost.flatten().nonzero()[0])} of X is not finite, or is too large to "
                "score, so it has no component. Drop or impute it."
            )
        return labels.masked_fill(lost, -1)

    def sample(self, n: int = 1) -> Tensor:
        """Draw ``(n, p)`` points, from torch's random state."""
        labels = torch.multinomial(self.weights, n, replacement=True)
        points = self.means.new_empty(n, self.n_features).normal_()
        for k, upper in enumerate(Factor.of(self.precisions).upper.to(points.dtype)):
            noise = points[labels == k]
            points[labels == k] = torch.linalg.solve_triangular(
                upper, noise, upper=True, left=False
            )
        if self.df is not None:
            spread = distributions.Chi2(points.new_tensor(self.df)).sample((n, 1)) / self.df
            points *= spread.rsqrt()
        return points + self.means[labels]

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """Return the mixture as it is now, as a torch distribution."""
        refuse_student(self.df)
        precisions = self.precisions.clone()
        normals = Factor.of(precisions).distribution(self.means.clone(), precisions)
        # torch would raise a probability of 0 to its epsilon.
        choice = distributions.Categorical(logits=self.weights.log())
        return distributions.MixtureSameFamily(choice, normals)

    @torch.no_grad()
    def graphs(self) -> Result:
        """Return ``precisions`` as a batch of K results, with the variables' names.

        Each gap is for the graphical lasso of that component's covariance. A debiased precision
        does not solve that, and so is not ``converged``. With a coupling, this is one
        ``JointResult``, whose gap is the joint model's.
        """
        self._check_fitted("graphs")
        (S, alpha, shares), precisions = self._problem(), self.precisions.clone()
        best = self._objective.solve(precisions, S.expand_as(precisions), alpha, shares)
        wide = precisions.to(wide_dtype(precisions))
        linear = total(S * wide + wide.abs() * self._objective.charges(alpha, wide))
        gain = Factor.of(best.precision).logdet - Factor.of(wide).logdet
        size = self.n_features
        if isinstance(best, JointResult):
            linear = (best.weights * linear).sum() + self._objective.tie(wide)
            gain, size = (best.weights * gain).sum(), size * self.n_components
        excess = (linear - best._linear + gain) / size
        gap = (best.gap + excess).clamp_min(0).to(precisions.dtype)
        tol = Settings.of(self.layer.options).tolerance(best.precision.dtype)
        own = {"precision": precisions, "gap": gap, "converged": gap <= tol, "_linear": linear}
        return replace(best, **own, names=self.names, _start=None)  # type: ignore[arg-type]

    def n_parameters(self) -> int:
        """Count the living components' weights, means, variances and edges."""
        self._check_fitted("n_parameters")
        count, p = int(self.alive.sum()), self.n_features
        distinct = self.precisions[:1] if self._objective.is_tied else self.precisions[self.alive]
        return count - 1 + count * p + (int(distinct.count_nonzero()) + len(distinct) * p) // 2

    @formerly_weights("sample_weights")
    def bic(self, X: ArrayLike, sample_weights: ArrayLike = None) -> float:
        """Return −2·log-likelihood + ``n_parameters()``·log n. A weight of 2 is two samples."""
        deviance, n = self._deviance(X, sample_weights)
        return deviance + self.n_parameters() * math.log(n)

    @formerly_weights("sample_weights")
    def aic(self, X: ArrayLike, sample_weights: ArrayLike = None) -> float:
        """Return −2·log-likelihood + 2·``n_parameters()``."""
        return self._deviance(X, sample_weights)[0] + 2 * self.n_parameters()

    @torch.no_grad()
    def _deviance(self, X: ArrayLike, weights: ArrayLike) -> tuple[float, float]:
        weights = by_rows(weights, "sample_weights", X)
        scores = self.log_prob(X).reshape(-1, 1).cpu().double()
        counts = torch.ones_like(scores) if weights is None else checked_weights(weights, scores)
        if not ((scores.isfinite() | (counts == 0)).all() and counts.sum() > 0):
            raise ValueError("X needs at least one sample, and all of them finite.")
        return -2 * float((scores * counts)[counts > 0].sum()), float(counts.sum())

    @property
    def _objective(self) -> Objective:
        coupling = 0.0 if self.pooling == 1 else self.coupling  # Tied graphs agree already.
        own = self.reg_covar, self._rule, coupling, self.link, self.pooling, self.df
        return Objective(self.layer, *own)

    @property
    def _running(self) -> Moments:
        return Moments(self.weights, self.means, self.empirical_covariances)

    def _problem(self) -> tuple[Tensor, Tensor, Tensor]:
        return *self._objective.problem(self._running, self._running_samples), self.weights.clone()

    def _solve_cold(self, *problem: Tensor) -> Result:
        return self._objective.solve(None, *problem)

    def _require_room(self, points: Tensor, tables: int, doing: str, remedy: str) -> None:
        """Check that so many arrays fit, each with a number for every point and component."""
        n = points.numel() // self.n_features
        needed = tables * n * self.n_components * points.element_size()
        if not memory.fits(needed, points.device):
            subject = f"{doing} {n:,} points with {self.n_components:,} components"
            memory.require(needed, points.device, subject, remedy)

    def _joint(self, X: ArrayLike, precisions: Tensor | None = None) -> Tensor:
        """Return the ``(K, ...)`` log-densities of points and components."""
        points = self._points(X, self.means, self.names)
        self._require_room(points, 3, "Scoring", "Score a part of the points at a time.")
        precisions = self.precisions if precisions is None else precisions
        factor = Factor.of(precisions[:1] if self._objective.is_tied else precisions)
        # Copies, so that a later batch's update cannot spoil this call's backward pass.
        components = Components(self.weights.clone(), self.means.clone(), factor, self.df)
        joint = components.joint(points.reshape(-1, self.n_features))
        return joint.view(self.n_components, *points.shape[:-1])

    def _has_learnt(self) -> Tensor:
        """Some ways of averaging weights leave the count of batches at 0."""
        variances = diagonal(self.empirical_covariances)
        return (self.num_batches_tracked > 0) | self.means.any() | (variances != 1).any()

    def _check_fitted(self, method: str) -> None:
        if self.layer.waits and can_read_values() and not self._has_learnt():
            raise ValueError(
                f"{method} needs a mixture that has seen data. Call fit, pass it a batch in "
                "training mode, or load a state dict."
            )

    def _reset(self) -> None:
        super()._reset()
        self.weights.fill_(1 / self.n_components)
        self.means.zero_()
        for matrices in (self.empirical_covariances, self.solved_precisions):
            diagonal(matrices.zero_()).fill_(1)
        self.stale.zero_()
        self.alpha_rule, self.names = self._rule, None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.names is not None:  # Only plain values load under weights_only=True.
            plain = (x if isinstance(x, str | numbers.Real) else str(x) for x in self.names)
            metadata_in(destination, prefix)["names"] = tuple(plain)

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: Any, prefix: str, metadata: Any, *args: Any
    ) -> None:
        solved = state_dict.get(prefix + "solved_precisions")
        if solved is not None and prefix + "stale" not in state_dict:
            added = _since_format_1(solved, stale=False)
            state_dict.update({prefix + key: value for key, value in added.items()})
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        if prefix + "rule_index" in state_dict and not self.rule_index.is_meta:
            self._rule, self.names = RULES[int(self.rule_index)], metadata.get("names")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_rule" not in state:
            stale = state.pop("_stale") | state.pop("_in_graph", False)
            state["_buffers"].update(_since_format_1(state["_buffers"]["weights"], stale))
            state["_rule"] = "inverse_share"
        super().__setstate__(state)


def _since_format_1(like: Tensor, stale: bool) -> dict[str, Tensor]:
    """Return the buffers that format 1 lacks. It had one rule, and solved before it was saved."""
    rule = like.new_full((), RULES.index("inverse_share"), dtype=torch.int64)
    return {"rule_index": rule, "stale": like.new_full((), stale)}
