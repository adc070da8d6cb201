"""The network comparison test of van Borkulo et al. (2023)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.result import Result
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike
from .._foundations.errors import UnboundedError, check_count, warn
from .._foundations.forks import fork_safe
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar
from .._foundations.random import generator_from
from .._foundations.stored import Stored
from .._foundations.tables import row_labels
from .._resampling.refits import Refits
from .._resampling.samples import as_tables, read_groups
from .._resampling.search import SelectOptions, chunks, settings_of
from .._samples.correlation import Method, Missing
from .._samples.dependence import warn_of_dependence
from ._checks import check_size, check_solved
from ._pairs import Correction, adjusted, as_matrices, pair_table, read_correction, upper

_USUAL_LEVEL = 0.05
_TIED = 1e-9  # A permutation that comes this near to the observed statistic has reached it.
_TITLES = "X1", "X2"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Stored):
    """How two networks of partial correlations differ, and how often chance does as much.

    Attributes
    ----------
    structure, structure_p_value : float
        The largest difference in any edge.
    strength, strength_p_value : float
        The size of the difference in ``Σᵢ<ⱼ |edge|``.
    edge_difference, edge_p_value, adjusted_edge_p_value : Tensor, ``(p, p)``
        The first network less the second. The diagonal's p-values are 1.
    result : Result
        The two networks, as a batch.
    alphas : Tensor, ``(2,)``, or None
        What EBIC chose for them.
    permuted_structure, permuted_strength : Tensor, ``(n_permutations,)``
    correction : str
    n_permutations, n_failed, n_constant : int
        How many were used, how many had no solution and were left out, and how many had a column
        that was constant in a group.
    """

    structure: float
    structure_p_value: float
    strength: float
    strength_p_value: float
    edge_difference: Tensor
    edge_p_value: Tensor
    adjusted_edge_p_value: Tensor
    result: Result
    alphas: Tensor | None
    permuted_structure: Tensor
    permuted_strength: Tensor
    correction: str
    n_permutations: int
    n_failed: int
    n_constant: int

    def to_pandas(self) -> Any:
        """Return a row for each pair, the least p-value first."""
        first, second = self.result.partial_correlation
        return pair_table(
            self.result.names,
            "p_value",
            first=first,
            second=second,
            difference=self.edge_difference,
            p_value=self.edge_p_value,
            adjusted_p_value=self.adjusted_edge_p_value,
        )

    def __repr__(self) -> str:
        trouble = {"n_failed": self.n_failed, "n_constant": self.n_constant}
        return (
            f"Comparison(structure={self.structure:.3g} (p={self.structure_p_value:.3g}), "
            f"strength={self.strength:.3g} (p={self.strength_p_value:.3g}), "
            f"n_permutations={self.n_permutations}"
            f"{''.join(f', {name}={count}' for name, count in trouble.items() if count)})"
        )


@fork_safe
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def compare(
    X1: ArrayLike,
    X2: ArrayLike,
    *,
    alpha: ArrayLike = "ebic",
    n_permutations: int = 1000,
    paired: bool = False,
    correction: Correction = "none",
    gamma: float = 0.5,
    n_alphas: int = 100,
    min_ratio: float = 0.01,
    method: Method = "pearson",
    missing: Missing = "raise",
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> Comparison:
    """Test whether two groups' networks differ, by shuffling the rows between them.

    The null hypothesis is that the groups have one distribution. Each p-value is (the number of
    permutations with as large a difference + 1) / (their number + 1).

    Parameters
    ----------
    X1, X2 : array-like, ``(n₁, p)`` and ``(n₂, p)``
        Tables are matched by name.
    alpha : "ebic", float or array-like
        On the correlation scale. "ebic" chooses it again for each group in each permutation, as
        ``select.ebic(refit=False)`` would.
    n_permutations : int
    paired : bool
        Row i of each is the same case, and a permutation swaps some cases' two rows. DataFrames
        whose indexes share labels are paired by those, without the cases that only one has.
    correction : {"none", "fdr", "holm"}
        For the edges' p-values, over all the pairs.
    gamma, n_alphas, min_ratio
        As for ``select.ebic``.
    method, missing, seed, other options
        As for ``select.bootstrap``. If ``paired``, "drop" drops a case with a gap in either row.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> unrelated = tg.datasets.sample(torch.eye(4), 500, seed=1)
    >>> tg.inference.compare(X, unrelated, alpha=0.1, n_permutations=99).structure_p_value
    0.01
    """
    check_count("n_permutations", n_permutations, 1)
    adjustment, settings = read_correction(correction), settings_of(options, False)
    tables = _tables(X1, X2, paired, method, missing)
    first, second = groups = read_groups(tables, _TITLES, method, missing, True, settings)
    for title, group in zip(_TITLES, groups, strict=True):
        check_size(title, group.n, group.p)
        warn_of_dependence(group.S, group.n_samples)
    n, p = first.n + second.n, first.p
    refits = Refits(first.joined(second), alpha, gamma, n_alphas, min_ratio, settings)
    S, sizes = torch.stack([first.S, second.S.to(first.S)]), [own.n_samples for own in groups]
    result, alphas = refits.fit(S, first.shares.new_tensor(sizes))
    for title, gap in zip(_TITLES, result.gap.tolist(), strict=True):
        check_solved(title, gap)
    _warn_if_too_few(n_permutations, p * (p - 1) // 2, adjustment)

    generator, observed = generator_from(seed), _differences(result)[0]
    reached, permuted, constant = torch.zeros_like(observed), [], 0
    with progress_bar("compare", n_permutations, "permutations", settings.progress) as bar:
        for members in chunks(n_permutations, 8 * p * p + n + 8 * n_alphas):
            count = members.stop - members.start
            rows = np.stack([_shuffled(generator, n, paired) for _ in range(count)])
            results, _, constants = refits.of(rows[:, : first.n], rows[:, first.n :])
            differences = _differences(results)
            differences = differences[~differences[:, 0].isnan()]
            reached += (differences >= observed - _TIED).sum(0)
            permuted.append(differences[:, :2].clone())
            constant += int(constants.view(2, -1).any(0).sum())
            bar.update(count)
    structures, strengths = torch.cat(permuted).T.contiguous()
    used = len(structures)
    if used == 0:
        raise UnboundedError("No permutation has a solution: use a larger alpha, or missing='em'.")
    # The observed split has a solution too, so it is still one draw among those that are left.
    refits.report(n_permutations - used, constant, n_permutations, "permutations", "left out")

    p_values, edges = (reached + 1) / (used + 1), result.partial_correlation.cpu().double()
    return Comparison(
        structure=float(observed[0]),
        structure_p_value=float(p_values[0]),
        strength=float(observed[1]),
        strength_p_value=float(p_values[1]),
        edge_difference=edges[0] - edges[1],
        edge_p_value=as_matrices(p_values[2:], p, 1),
        adjusted_edge_p_value=as_matrices(adjusted(p_values[2:], adjustment), p, 1),
        result=result,
        alphas=alphas if refits.chooses else None,
        permuted_structure=structures,
        permuted_strength=strengths,
        correction=adjustment,
        n_permutations=used,
        n_failed=n_permutations - used,
        n_constant=constant,
    )


def _tables(
    X1: ArrayLike, X2: ArrayLike, paired: bool, method: Method, missing: Missing
) -> list[Tensor]:
    tables = as_tables(_by_index(X1, X2) if paired else [X1, X2], method, _TITLES)
    if not paired:
        return tables
    if len(tables[0]) != len(tables[1]):
        raise ValueError(
            f"X1 has {len(tables[0])} rows and X2 has {len(tables[1])}, but paired samples need a "
            "row in each for every case."
        )
    if missing != "drop":
        return tables
    gaps = [table.isnan().any(1).cpu() for table in tables]
    kept = [table[~(gaps[0] | gaps[1])] for table in tables]
    for own, table in zip(kept, tables, strict=True):
        vars(own).update(vars(table))  # The columns' names, and which are ordinal.
    return kept


def _by_index(X1: ArrayLike, X2: ArrayLike) -> list[ArrayLike]:
    """Keep the cases that both DataFrames have. Indexes that share no label go by position."""
    first, second = row_labels(X1), row_labels(X2)
    if first is None or second is None or first == second or not set(first) & set(second):
        return [X1, X2]
    shared = set(first) & set(second)
    repeats = len(set(first)) < len(first) or len(set(second)) < len(second)
    if repeats or 2 * len(shared) < min(len(first), len(second)):
        raise ValueError(
            f"X1 and X2 cannot be paired by their indexes, which share {len(shared)} label(s)"
            f"{' and repeat some' * repeats}. Index both by the cases' IDs, or to pair by "
            "position, pass arrays."
        )
    if lone := [label for label in (*first, *second) if label not in shared]:
        warn(
            f"{len(lone)} case(s) are in only one of X1 and X2, the first being {lone[0]!r}. They "
            "are left out, and the others are paired by index.",
            UserWarning,
        )
    kept = X1.iloc[np.array([label in shared for label in first])]
    return [kept, by_rows(X2, "X2", kept)]


def _shuffled(generator: np.random.Generator, n: int, paired: bool) -> np.ndarray:
    if not paired:
        return generator.permutation(n)
    return (np.arange(n) + np.tile(generator.integers(2, size=n // 2), 2) * (n // 2)) % n


def _differences(results: Result) -> Tensor:
    """Return structure, strength and each edge's size of difference, between a batch's halves."""
    first, second = upper(results.partial_correlation).cpu().double().chunk(2)
    edges = (first - second).abs()
    strength = (first.abs().sum(1, True) - second.abs().sum(1, True)).abs()
    return torch.cat([edges.amax(1, True), strength, edges], 1)


def _warn_if_too_few(permutations: int, pairs: int, correction: str) -> None:
    tests = 1 if correction == "none" else pairs
    needed = round(tests / _USUAL_LEVEL) - 1
    if permutations < needed:
        subject = {
            "none": "no p-value can",
            "holm": f"after Holm's correction for {pairs:,} pairs, no edge can",
            "fdr": f"after the FDR correction for {pairs:,} pairs, no edge can on its own",
        }[correction]
        warn(
            f"{permutations:,} permutations are too few: {subject} reach {_USUAL_LEVEL}. Use "
            f"n_permutations={needed} or more.",
            RuntimeWarning,
        )
