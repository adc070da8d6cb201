"""``solve`` beside every installed peer, at equal accuracy: ``python -m benchmarks.versus``."""

import argparse
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchglasso as tg

from . import cases, peers


def best_time(call: Callable[[], object], threads: int | None = None) -> float:
    """Time a call as the peers' are timed: the best of a few rounds."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    first = timeit.timeit(call, number=1)
    best = (
        min(timeit.repeat(call, number=1, repeat=peers.rounds_for(first))) if first < 3 else first
    )
    torch.set_num_threads(before)
    return best


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = timeit.default_timer()
    return call(), timeit.default_timer() - start


def print_row(*cells: object, header: bool = False) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|" + "---|" * len(cells))


def compare(outcome: peers.Outcome, ours: float) -> str:
    if outcome.seconds is None:
        return outcome.note
    note = f", {outcome.note}" if outcome.note else ""
    return f"{outcome.seconds:.3g} ({outcome.seconds / ours:.1f}×{note})"


def nine_cases(chosen: list[str]) -> None:
    print_row("Case", "`solve`", "One thread", *chosen, header=True)
    ratios: dict[str, list[tuple[float, float]]] = {peer: [] for peer in chosen}
    for name in cases.NAMES:
        case = cases.load(name)

        def solve(case: cases.Case = case) -> tg.Result:
            return tg.solve(case.S, case.alpha, tol=cases.EQUAL_ACCURACY)

        assert case.excess(solve().precision.numpy()) <= cases.EQUAL_ACCURACY
        ours, alone = best_time(solve), best_time(solve, threads=1)
        cells = []
        for peer in chosen:
            optimum = np.array([[case.optimum]])
            outcome = peers.at_equal_accuracy(peer, case.S[None], [case.alpha], optimum)
            cells.append(compare(outcome, ours))
            if outcome.seconds is not None:
                ratios[peer].append((outcome.seconds / ours, outcome.seconds / alone))
        print_row(name, f"{ours:.3g}", f"{alone:.3g}", *cells)
    for column, title in enumerate(["Geometric mean", "On one thread"]):
        means = [
            f"{statistics.geometric_mean(pair[column] for pair in pairs):.1f}×" if pairs else ""
            for pairs in ratios.values()
        ]
        print_row(title, "", "", *means)


def batches() -> None:
    print_row("Batch", "`solve`", "glassoFast loop", header=True)
    bootstraps = cases.bfi_bootstraps()
    for title, S, alpha in [
        ("36 fMRI subjects, α = 0.1", cases.fmri_subjects(), 0.1),
        ("1,000 `bfi` bootstraps, α = 0.05", bootstraps, 0.05),
        ("One 25 × 25 problem", bootstraps[0], 0.05),
    ]:
        optima = tg.solve(S, alpha, tol=1e-11).objective.numpy().reshape(-1, 1)
        ours = best_time(lambda S=S, alpha=alpha: tg.solve(S, alpha, tol=cases.EQUAL_ACCURACY))
        theirs = peers.at_equal_accuracy(
            "glassoFast", S.reshape(-1, *S.shape[-2:]), [alpha], optima
        )
        print_row(title, f"{ours:.3g}", compare(theirs, ours))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=peers.PEERS, default=peers.PEERS)
    parser.add_argument("--limit", type=int, default=peers.TIME_LIMIT, help="seconds for one fit")
    arguments = parser.parse_args()
    peers.TIME_LIMIT = arguments.limit
    if not cases.DATA.is_dir():
        parser.error(f"{cases.DATA} does not exist: set TORCHGLASSO_DATA to the data's folder")
    absent = [peer for peer in arguments.peers if not peers.installed(peer)]
    print(f"Seconds, on {torch.get_num_threads()} threads.")
    print(f"Not installed: {', '.join(absent) or 'none'}.\n")
    batches()
    print()
    nine_cases([peer for peer in arguments.peers if peer not in absent])


if __name__ == "__main__":
    main()
