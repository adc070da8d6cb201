"""The joint, latent and adaptive models: their speed beside peers, and what they recover.

``python -m benchmarks.models``. The peers are gglasso, regain and nilearn, where installed.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchglasso as tg

from . import cases, scripts


def related_graphs(count: int, p: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return K precisions with p edges in common and p / 5 of their own, and n samples each."""
    rng, pairs = np.random.default_rng(seed), np.transpose(np.triu_indices(p, 1))
    pairs, signs = rng.permutation(pairs), rng.choice([-1, 1], len(pairs))
    truth = np.zeros((count, p, p))
    for k, matrix in enumerate(truth):
        own = np.r_[:p, p + k * (p // 5) : p + (k + 1) * (p // 5)]
        matrix[tuple(pairs[own].T)] = signs[own] * rng.uniform(0.25, 0.35, len(own))
        matrix += matrix.T
        matrix += np.eye(p) * (0.2 - np.linalg.eigvalsh(matrix)[0])
    precisions = torch.from_numpy(truth)
    draws = [tg.datasets.sample(x, n, seed=seed * count + k) for k, x in enumerate(precisions)]
    return precisions, torch.stack(draws)


def planted_factors(p: int, rank: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return a chain, and samples of A − L, in which L comes from so many hidden variables."""
    sparse = tg.datasets.chain(p) + 0.5 * torch.eye(p)
    basis = torch.linalg.qr(torch.from_numpy(np.random.default_rng(seed).normal(size=(p, rank)))).Q
    loadings = torch.linalg.cholesky(sparse) @ basis
    return sparse, tg.datasets.sample(sparse - 0.9 * loadings @ loadings.T, n, seed=seed)


class Job(NamedTuple):
    S: np.ndarray
    alpha: float
    second: float
    link: str  # Or "latent".
    couple_diagonal: bool = False

    def solve(self, tol: float) -> tg.Result:
        if self.link == "latent":
            return tg.models.latent(self.S[0], self.alpha, self.second, tol=tol)
        return tg.models.joint(
            self.S,
            self.alpha,
            self.second,
            link=self.link,
            couple_diagonal=self.couple_diagonal,
            tol=tol,
        )

    def objective(self, answer: np.ndarray) -> float:
        """Take the K precisions, or A and L."""
        p = self.S.shape[-1]
        theta = answer.reshape(-1, p, p)
        edges = theta * (1 - np.eye(p))
        if self.link == "latent":
            theta, edges, tie = theta[:1] - theta[1:], edges[0], np.trace(theta[1])
        elif self.link == "group":
            tie = np.linalg.norm(edges, axis=0).sum()
        else:
            tie = abs(np.diff(theta if self.couple_diagonal else edges, axis=0)).sum()
        fit = sum(cases.objective(S, 0, x) for S, x in zip(self.S, theta, strict=True))
        return fit + self.alpha * abs(edges).sum() + self.second * tie


def jobs() -> dict[str, Job]:
    subjects, stocks = cases.fmri_subjects(), cases.load("sp500").S[None]
    returns = np.diff(np.log(cases.samples("sp500.npz")), axis=0)
    windows = np.stack([np.corrcoef(returns[at : at + 250].T) for at in range(0, 1001, 125)])
    return {
        "8 subjects": Job(subjects[:8], 0.1, 0.1, "group"),
        "8 subjects, α = 0": Job(subjects[:8], 0, 0.3, "group"),
        "36 subjects": Job(subjects, 0.1, 0.1, "group"),
        "9 windows": Job(windows, 0.1, 0.1, "sequence"),
        "9 windows, diagonal too": Job(windows, 0.1, 0.1, "sequence", True),
        "latent, rank 3": Job(stocks, 0.1, 5, "latent"),
        "latent, rank 18": Job(stocks, 0.05, 1, "latent"),
        "latent, dense": Job(stocks, 0.03, 2, "latent"),
    }


def peers(job: Job) -> dict[str, tuple[str, str]]:
    """Return the set-up and the call of each peer that has this model. Both may use ``tol``."""
    K, p, _ = job.S.shape
    a, c, S = job.alpha, job.second, f"X.reshape({K}, {p}, {p})"
    limits = "tol=tol / 1000, rtol=tol, max_iter=5000"
    if job.link == "latent":
        return {
            "gglasso": (
                "from gglasso.solver.single_admm_solver import ADMM_SGL",
                f"s, _ = ADMM_SGL(X, {a}, np.eye({p}), latent=True, mu1={c}, {limits}); "
                "answer = [s['Theta'], s['L']]",
            ),
            "regain": (
                "from regain.covariance.latent_graphical_lasso_ import latent_graphical_lasso",
                f"answer = latent_graphical_lasso(X, {a}, {c}, {limits}, "
                "compute_objective=False)[:2]",
            ),
        }
    kind = "GGL" if job.link == "group" else "FGL"
    found = {
        "gglasso": (  # The small solve keeps its compilation out of the timing.
            "from gglasso.solver.admm_solver import ADMM_MGL\n"
            f"I = np.stack([np.eye(3)] * 2); ADMM_MGL(I, 0.1, 0.1, '{kind}', I)",
            f"answer = ADMM_MGL({S}, {a or 1e-12}, {c}, '{kind}', np.stack([np.eye({p})] * {K}), "
            f"{limits})[0]['Theta']",
        )
    }
    if job.couple_diagonal:
        del found["gglasso"]
        found["regain"] = (
            "from regain.covariance.time_graphical_lasso_ import time_graphical_lasso",
            f"answer = time_graphical_lasso({S}, {a}, beta={c}, psi='l1', {limits}, "
            "compute_objective=False)[0]",
        )
    elif a == 0:
        found["nilearn"] = (
            "from nilearn.connectome.group_sparse_cov import _group_sparse_covariance as fit",
            f"answer = fit(np.asfortranarray({S}.T), np.ones({K}) / {K}, {c / K}, tol=tol, "
            "max_iter=5000).T",
        )
    return found


def timed_peer(job: Job, optimum: float, setup: str, code: str, limit: float) -> tuple[float, str]:
    """Return the time at the loosest tolerance that is accurate enough, or a bound from below."""
    K, p, _ = job.S.shape
    # On two cores these peers are faster with one thread.
    setup = f"{setup}\nimport threadpoolctl; threadpoolctl.threadpool_limits(1)"
    seconds = 0.0
    for tol in (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8):
        outcome, answer = scripts.timed(
            "Python", f"{setup}; tol = {tol}", code, job.S.reshape(-1, p), limit
        )
        if outcome.seconds is None:
            return (limit, "over ") if outcome.note.startswith("over") else (math.nan, outcome.note)
        seconds = outcome.seconds
        if (job.objective(answer) - optimum) / (K * p) <= cases.EQUAL_ACCURACY:
            return seconds, ""
        if seconds > limit / 2:
            break
    return seconds, "over "


def best_of(call: Callable[[], object], rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def speed(limit: float, only: list[str] | None) -> None:
    print("| Job | Ours, seconds | Iterations | Peers |\n|---|---|---|---|")
    for name, job in jobs().items():
        if only and name not in only:
            continue
        optimum = float(job.solve(1e-9).objective)
        ours, cells = best_of(lambda job=job: job.solve(cases.EQUAL_ACCURACY)), []
        for peer, script in peers(job).items():
            seconds, note = timed_peer(job, optimum, *script, limit)
            ratio = "" if math.isnan(seconds) else f"{seconds:.3g} ({note}{seconds / ours:.1f}×)"
            cells.append(f"{peer} {note}{ratio}")
        iterations = int(job.solve(cases.EQUAL_ACCURACY).n_iter)
        print(f"| {name} | {ours:.3g} | {iterations} | {'; '.join(cells)} |", flush=True)


def recovery(seeds: int = 10) -> None:
    warnings.simplefilter("ignore", tg.select.GridEdgeWarning)
    scores: dict[str, list[float]] = {}

    def note(name: str, value: object) -> None:
        scores.setdefault(name, []).append(float(value))

    for seed in range(seeds):
        truth, X = related_graphs(6, 50, 50, seed)
        S, alphas = tg.correlation(X), torch.logspace(-0.2, -1.4, 13).view(-1, 1, 1, 1)
        apart = tg.solve(S, alphas, penalize_diagonal=False)
        note("F1, separate, best α", tg.metrics.edge_f1(apart, truth).mean(-1).max())
        chosen = torch.stack([tg.select.ebic(own, 50).result.precision for own in S])
        note("F1, separate, EBIC", tg.metrics.edge_f1(chosen, truth).mean())
        for link in ("group", "fused"):
            couplings = torch.logspace(0, -2, 9).view(-1, 1, 1, 1, 1)
            fits = tg.models.joint(S, alphas, couplings, link=link)
            note(f"F1, {link}, best pair", tg.metrics.edge_f1(fits, truth).mean(-1).max())
            choice = tg.select.joint(X, link=link)
            note(f"F1, {link}, EBIC", tg.metrics.edge_f1(choice.result, truth).mean())

        truth, X = planted_factors(60, 3, 2000, seed)
        result = tg.select.latent(X).result
        note("latent, EBIC: the rank is 3", result.rank == 3)
        note("latent, EBIC: the rank", result.rank)
        fixed = tg.models.latent(tg.correlation(X), 0.07, 0.5)
        note("latent at 0.07 and 0.5: the rank is 3", fixed.rank == 3)
        note("F1, latent at 0.07 and 0.5", tg.metrics.edge_f1(fixed, truth))
        note("F1, latent, EBIC", tg.metrics.edge_f1(result, truth))
        note("F1, plain, EBIC", tg.metrics.edge_f1(tg.select.ebic(tg.correlation(X)).result, truth))

        truth, X = related_graphs(1, 50, 400, seed)
        spread = torch.linalg.inv(truth).diagonal(0, 1, 2).sqrt()
        truth = truth * spread[..., None] * spread
        for penalty in ("lasso", "scad", "mcp", "atan", "inverse"):
            options = {"n_steps": 0} if penalty == "lasso" else {"penalty": penalty}
            fit = tg.models.adaptive(
                tg.correlation(X), 0.015 if penalty == "inverse" else 0.12, **options
            )
            edges = truth.triu(1) != 0
            note(f"shrinkage, {penalty}", 1 - (fit.precision / truth)[edges].mean())
            note(f"F1, {penalty}", tg.metrics.edge_f1(fit, truth))
    for name, values in scores.items():
        print(f"{name}: {np.mean(values):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "recovery"])
    parser.add_argument("--jobs", nargs="*")
    parser.add_argument("--limit", type=float, default=40, help="seconds for one run of a peer")
    arguments = parser.parse_args()
    recovery() if arguments.part == "recovery" else speed(arguments.limit, arguments.jobs)
