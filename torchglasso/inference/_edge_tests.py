"""Tests and intervals for each entry of Θ, by de-sparsifying (Janková and van de Geer, 2015)."""

import math
import numbers
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.operation import run, run_quietly
from .._core.problem import Problem
from .._core.result import matrix_of
from .._core.settings import Settings
from .._core.signatures import lists_options
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, with_names
from .._foundations.errors import warn
from .._foundations.forks import fork_safe
from .._foundations.linalg import diagonal, symmetric_part
from .._foundations.stored import Stored
from .._foundations.tables import Names
from .._kernels.plain.reference import outer
from .._lasso import LASSO
from .._resampling.search import SelectOptions, settings_of
from .._samples.covariance import unit_diagonal
from .._samples.dependence import dependence_in, warn_of_dependence
from .._samples.origin import Origin
from .._samples.sizes import sizes_of
from ._checks import check_size
from ._pairs import Correction, adjusted, as_matrices, pair_table, read_correction, upper
from ._sampling_error import sampling_variance

_AMPLE = 20  # Samples for each unit of log p, below which intervals are seen to miss too often.


@dataclass(frozen=True, eq=False, repr=False)
class EdgeTests(Stored):
    """A test of Θᵢⱼ = 0 for each pair. The matrices are ``(..., p, p)``, in the units of S⁻¹.

    Attributes
    ----------
    estimate, standard_error, lower, upper : Tensor
        The estimate is dense, and its sign is opposite to the partial correlation's. Each interval
        holds on its own, at ``level``.
    p_value, adjusted_p_value : Tensor
        Two-sided. The diagonal is not tested, and has 1.
    significant : Tensor
        Where the adjusted p-value is at most 1 − ``level``.
    level, correction, n_samples, names
    """

    estimate: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor
    p_value: Tensor
    adjusted_p_value: Tensor
    significant: Tensor
    level: float
    correction: str
    n_samples: float
    names: Names

    def to_pandas(self) -> Any:
        """Return a row for each pair, the least p-value first."""
        if self.estimate.ndim > 2:
            raise ValueError("These tests are of a batch: test one matrix to get a table.")
        matrices = {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}
        return pair_table(self.names, "p_value", **matrices)

    def __repr__(self) -> str:
        found = upper(self.significant)
        return (
            f"EdgeTests(significant={int(found.sum())}/{found.numel()}, level={self.level:g}, "
            f"correction={self.correction!r})"
        )


@fork_safe
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def edge_tests(
    S: ArrayLike,
    n_samples: ArrayLike = None,
    *,
    alpha: ArrayLike = None,
    level: float = 0.95,
    correction: Correction = "fdr",
    refit: bool | None = None,
    **options: Unpack[SelectOptions],
) -> EdgeTests:
    """Test each pair for an edge, and give each entry of the precision a confidence interval.

    From a sparse Θ, the estimate is 2Θ − ΘSΘ, with the standard error √((ΘᵢᵢΘⱼⱼ + Θᵢⱼ²) / n). That
    assumes independent Gaussian samples, and a graph whose degrees are small beside √n.

    Parameters
    ----------
    S : array-like, ``(..., p, p)``
        For data with gaps, or that are not Gaussian, see ``missing`` and ``method`` of
        ``torchglasso.correlation``. If S comes straight from there, with gaps or polychoric, its
        standard errors are found by simulation. Log-ratios are refused.
    n_samples : number or array-like, ``(p, p)``, optional
        As for ``select.ebic``.
    alpha : float or array-like, optional
        On the correlation scale, with a free diagonal. By default √(log p / n).
    level : float
    correction : {"fdr", "holm", "none"}
        Bound the expected share of false edges among those found, or the chance of any.
    refit : bool, optional
        Take the shrinkage out of Θ first, on the lasso's graph. Without that, the intervals of
        strong edges are too near zero. By default it is done unless ``alpha`` is given.
    other options
        As for ``select.ebic``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> tests = tg.inference.edge_tests(S)
    >>> bool(tests.p_value[0, 1] < 0.05 < tests.p_value[0, 3])
    True
    """
    n, overlaps, ratios, _ = sizes_of(S, n_samples)
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level is {level!r}: use a share between 0 and 1, such as 0.95.")
    method, settings = read_correction(correction), settings_of(options, penalize_diagonal=False)
    problem = Problem(S, 0.0, settings).check()
    origin, dependence = Origin.of(S), dependence_in(S, n)
    if dependence and dependence.is_closure:
        raise ValueError(
            "These variables sum to a constant, as log-ratios and proportions do. Each is then "
            "determined by the others, so every pair would test as an edge. For how often an edge "
            "is chosen, use select.bootstrap or select.stars."
        )
    names, p = problem.labels.names, problem.S.shape[-1]
    check_size("S", n, p)
    if dependence:
        warn_of_dependence(S, n)
    memory.require(12 * problem.S.nbytes, problem.S.device, "These tests", "Use fewer variables.")
    if n < _AMPLE * math.log(p):
        warn(
            f"{n:g} samples are too few for {p} variables, so the tests find little and the "
            f"intervals may be too narrow. They need "
            f"about {math.ceil(_AMPLE * math.log(p))} or more.",
            RuntimeWarning,
        )
    S = problem.S.view(*problem.labels.batch_shape, p, p)
    unit = with_names(unit_diagonal(symmetric_part(S)), names)
    penalty = math.sqrt(math.log(p) / n) if alpha is None else alpha
    if alpha is None and ratios is not None:
        penalty = penalty * ratios.sqrt()
    elif ratios is not None and ratios.isinf().any():
        given = matrix_of(alpha, "alpha", names).cpu()
        penalty = given.where(ratios.isfinite(), ratios)
    theta = run(LASSO, (unit, penalty), settings).precision
    if alpha is None if refit is None else refit:
        theta = _unshrunk(unit, theta, settings)

    units = outer(diagonal(S).rsqrt())
    with full_precision(theta):
        estimate = symmetric_part(2 * theta - theta @ unit @ theta) * units
    error = sampling_variance(theta, unit, n, overlaps, origin).sqrt() * units
    margin = NormalDist().inv_cdf((1 + level) / 2) * error
    p_values = torch.erfc(upper(estimate / error).abs() / math.sqrt(2))
    plain, corrected = (as_matrices(x, p, 1) for x in (p_values, adjusted(p_values, method)))
    bounds, significant = (estimate - margin, estimate + margin), corrected <= 1 - level
    return EdgeTests(
        estimate, error, *bounds, plain, corrected, significant, level, method, n, names
    )


def _unshrunk(S: Tensor, theta: Tensor, settings: Settings) -> Tensor:
    """Where the graph has no unpenalised estimate, the lasso's stands."""
    penalty = torch.zeros_like(theta).masked_fill_(theta == 0, torch.inf)
    plain, _ = run_quietly(
        LASSO, (S, penalty), replace(settings, init=theta, on_error="nan", max_iter=200)
    )
    return plain.precision.where(plain.converged[..., None, None], theta)
