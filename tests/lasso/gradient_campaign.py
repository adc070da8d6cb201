"""Gradients of seeded problems beside exact ones: ``python -m tests.lasso.gradient_campaign``.

The reference shares no arithmetic with the library. It forms the Hessian on the support, takes
Newton steps in float64, and accepts a graph only if the conditions of optimality hold on it. It is
given the same S and the same upstream gradient as the library, so what is compared is the backward
pass and not the rounding of its input.
"""

import argparse
import collections
import functools
import os
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._kernels.common import rules
from torchglasso._kernels.common.exchange import LARGEST

from .. import emulator

MOST_ERROR = 0.02
MARGIN = {torch.float32: 1e-5, torch.float64: 1e-6}  # As docs/training.md gives it.
SIZES = {4: 20, 6: 15, 8: 15, 12: 15, 16: 15, 24: 9, 32: 6, 40: 3, 66: 2}  # And their per cent.
REAL = "fmri_cni_cc200.npz", "sp500.npz", "isolet.npz", "clinc_minilm.npz"


class Case(NamedTuple):
    kind: str
    X: np.ndarray
    ratio: float  # α / α_max
    dtype: torch.dtype
    covariance: str
    penalize_diagonal: bool
    loss: str


class Verdict(NamedTuple):
    case: Case
    errors: tuple[float, float, float]  # In S, in α and in the samples.
    margin: float  # How near the nearest entry is to entering or leaving the graph.
    # The error in the samples that the exact gradient in S gets, from the case's own arithmetic.
    rounding: float
    warnings: list[str]

    @property
    def is_silently_off(self):
        return not self.warnings and not np.max(self.errors) <= MOST_ERROR

    @property
    def excuse(self):
        """Name the limit in docs/training.md that explains an error, if one does."""
        if self.margin <= MARGIN[self.case.dtype]:
            return "off within the margin"
        if max(self.errors[:2]) < 1e-6 and self.rounding > MOST_ERROR / 2:
            return "off by the rounding of the samples"
        return None


@functools.cache
def table(file):
    X = cases.samples(file)
    return np.diff(np.log(X), axis=0) if file == "sp500.npz" else X.reshape(-1, X.shape[-1])


def draw(seed, real=True):
    random = np.random.default_rng(seed)
    p = int(random.choice(list(SIZES), p=np.array(list(SIZES.values())) / 100))
    n = max(4, int(p * random.choice([0.5, 0.9, 2, 5])))
    kind = str(random.choice(["chain", "factors", "near copies", "near copies", *REAL * real]))
    X = random.normal(size=(n, p))
    if kind == "chain":
        X = X @ np.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.arange(p))).T
    elif kind == "factors":
        X += random.normal(size=(n, 2)) @ random.normal(size=(2, p)) * random.uniform(0.5, 3)
    elif kind == "near copies":
        copies = random.integers(1, p // 2 + 1)
        X[:, -copies:] = X[:, :copies] + 10 ** random.uniform(-3, -1) * X[:, -copies:]
    else:
        first = random.integers(len(table(kind)) - n)
        window = table(kind)[first : first + n]
        X = window[:, random.choice(np.flatnonzero(window.std(0) > 1e-6), p, replace=False)]
    return Case(
        kind,
        X,
        float(np.exp(random.uniform(np.log(1e-4), np.log(0.8)))),
        (torch.float32, torch.float64)[random.integers(2)],
        str(random.choice(["correlation", "empirical_covariance"])),
        bool(random.random() < 0.7),
        str(random.choice(["linear", "linear", "logdet", "square"])),
    )


def solve_exactly(W, support, G):
    """Return the symmetric V on the support with (WVW)_A = G_A."""
    i, j = np.nonzero(np.triu(support))
    hessian = W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]
    factor, V = scipy.linalg.cho_factor(hessian, check_finite=False), np.zeros_like(W)
    for _ in range(3):  # The residual is formed more accurately than the Hessian can be.
        step = np.zeros_like(W)
        step[i, j] = scipy.linalg.cho_solve(factor, (G - W @ V @ W)[i, j])
        V += step + step.T
    return V


def optimum(S, penalty, precision):
    """Go from a precision near the optimum to it. Return its inverse, signs and margin."""
    sign = np.sign(precision)
    for _ in range(40):
        W, support = np.linalg.inv(precision), sign != 0
        dropped = np.where(support, 0, precision)
        move = solve_exactly(W, support, W - S - penalty * sign + W @ dropped @ W) - dropped
        size = np.sqrt(abs(np.sum((W @ move) * (move @ W))))
        precision = precision + move / (1 + size * (size > 0.3))
        if size < 1e-7:
            offset = np.linalg.inv(precision) - S
            units = np.sqrt(np.diag(precision) * np.diag(precision)[:, None])
            spread = np.sqrt(np.diag(W) * np.diag(W)[:, None])
            room = np.where(support, precision * sign / units, (penalty - abs(offset)) / spread)
            if room.min() > -1e-12:
                return offset + S, sign, float(room.min())
            sign = np.where(room > 0, sign, np.where(support, 0, np.sign(offset)))
    raise AssertionError("The reference did not reach the optimum.")


def without_triton():
    return mock.patch.dict(os.environ, TORCHGLASSO_KERNELS="torch")


def reference(S, alpha, upstream, penalize_diagonal):
    """Return the exact gradients in S and in each entry's penalty, and the margin."""
    S, upstream = ((x + x.T) / 2 for x in (S.double().numpy(), upstream.double().numpy()))
    penalised = 1 - np.eye(len(S)) * (not penalize_diagonal)
    with warnings.catch_warnings(), without_triton():
        warnings.simplefilter("ignore")  # The optimum is checked here, whatever its start.
        start = tg.solve(S, alpha, penalize_diagonal=penalize_diagonal, tol=1e-14).precision
    scale = 1 / np.sqrt(np.diag(S) * np.diag(S)[:, None])
    W, sign, margin = optimum(S * scale, alpha * penalised * scale, start.numpy() / scale)
    to_S = -solve_exactly(W, sign != 0, upstream * scale) * scale
    return torch.tensor(to_S), torch.tensor(to_S * sign * penalised), margin


def judge(case, solver=tg.solve, copies=1):
    """With enough copies in its batch, a small problem is solved in a pack."""
    form = getattr(tg, case.covariance)
    X = torch.tensor(case.X, dtype=case.dtype, requires_grad=True)
    S = form(X)
    alpha = (case.ratio * tg.alpha_max(S.detach())).requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        batch = S.expand(copies, -1, -1)
        precision = solver(batch, alpha, penalize_diagonal=case.penalize_diagonal).precision[-1]
        upstream = {
            "linear": torch.randn(S.shape, generator=torch.Generator().manual_seed(0)),
            "logdet": precision.detach().double().inverse(),
            "square": precision.detach(),
        }[case.loss].to(case.dtype)
        found = torch.autograd.grad(precision, (S, alpha, X), upstream, retain_graph=True)

    to_S, to_penalty, margin = reference(S.detach(), alpha.item(), upstream, case.penalize_diagonal)
    wide = X.detach().double().requires_grad_()
    (to_X,) = torch.autograd.grad(form(wide), wide, to_S)
    exact = to_S, to_penalty.sum(), to_X
    # The gradient in α is a sum, which by chance may cancel to far less than its terms.
    sizes = to_S.norm(), max(exact[1].abs(), to_penalty.norm() / 10), to_X.norm()
    errors = tuple(float((x - y).norm() / z) for x, y, z in zip(found, exact, sizes, strict=True))
    (rounded,) = torch.autograd.grad(S, X, to_S.to(S.dtype))
    rounding = float((rounded - to_X).norm() / to_X.norm())
    return Verdict(case, errors, margin, rounding, [str(x.message) for x in caught])


def tally(verdicts):
    counts = collections.Counter()
    for verdict in verdicts:
        is_usual = verdict.case.ratio >= 0.01
        counts["problems"] += 1
        counts[verdict.excuse or "silently off"] += verdict.is_silently_off
        counts["warned"] += bool(verdict.warnings)
        counts["at a usual alpha"] += is_usual
        counts["warned at a usual alpha"] += is_usual and bool(verdict.warnings)
    return counts


def passes(counts):
    excused = counts["off within the margin"] + counts["off by the rounding of the samples"]
    return (
        counts["silently off"] == 0
        and excused <= counts["problems"] / 1000
        and counts["warned at a usual alpha"] < counts["at a usual alpha"] / 1000
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--copies", type=int, default=1, help="of each problem in its batch")
    parser.add_argument("--panels", type=int, help="sweep every size in Triton, in so many")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if emulator.CAPABILITY:
        emulator.gpu()
    if arguments.panels:
        LARGEST.update(dict.fromkeys(LARGEST, 0))
        rules.FEWEST_PANELS = arguments.panels

    def verdicts():
        for seed in range(arguments.first, arguments.first + arguments.count):
            verdict = judge(draw(seed, real=cases.DATA.is_dir()), copies=arguments.copies)
            if verdict.is_silently_off or verdict.warnings:
                case = verdict.case._replace(X=verdict.case.X.shape)
                print(seed, verdict._replace(case=case), flush=True)
            yield verdict

    counts = tally(verdicts())
    print(dict(counts))
    raise SystemExit(not passes(counts))


if __name__ == "__main__":
    main()
