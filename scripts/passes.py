"""LPD beside GTD2, TDC, SVRG and SAGA on the same MSPBE, by passes over the data.

Usage: python -m scripts.passes [--out docs/img/passes.png]
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import pinvh
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

import gtd_lpd as gl
from gtd_lpd.mspbe.solver.metric import Metric
from gtd_lpd.mspbe.solver.solve import solve_by_lpd
from gtd_lpd.mspbe.solver.system import Settings, System
from gtd_lpd_envs import reference_policy
from scripts.gradient_td import Array, Runs, Sample, gradient_td, variance_reduced

N_STEPS = 5000
BUDGETS = (3, 10, 30, 100)  # passes
MAX_ITER = 2000
RHO = 0.01  # of the MSPBE's greatest curvature
# Step sizes for theta and for w, over the mean of |phi|^2.
ALPHAS, BETAS = 10 ** np.arange(-1.5, 0.6, 0.5), 10 ** np.arange(-3, 0.6, 0.5)
# Each rival, and the decays of its step sizes that are tried.
RIVALS = {
    "GTD2": (partial(gradient_td, tdc=False), [0.0, 0.3]),
    "TDC": (partial(gradient_td, tdc=True), [0.0, 0.3]),
    "SVRG": (partial(variance_reduced, saga=False), [0.0]),
    "SAGA": (partial(variance_reduced, saga=True), [0.0]),
}
CLOSE = 0.01  # of the exact values' root mean square
ROUNDING = 1e-12  # a smaller share of the first gap, or of the greatest eigenvalue, counts as 0


class Curve(NamedTuple):
    """The errors of `Objective` after some numbers of passes."""

    passes: Array
    gap: Array
    value_error: Array
    note: str = ""


class Objective:
    """The penalised MSPBE, and its minimiser by dense algebra."""

    def __init__(self, sample: Sample, share: float) -> None:
        phi, ahead, rewards = sample
        n, d = phi.shape
        self.A, self.b, self.C = phi.T @ (phi - ahead) / n, phi.T @ rewards / n, phi.T @ phi / n
        weighted = self.A.T @ pinvh(self.C, rtol=ROUNDING)
        self.rho = share * np.linalg.norm(weighted @ self.A, 2)
        self._hessian = weighted @ self.A + self.rho * np.eye(d)
        self._exact = pinvh(self._hessian, rtol=ROUNDING) @ weighted @ self.b

    def errors(self, weights: Array) -> Array:
        """Return each column's gap to the least objective and its values' error, 1 at zeros."""
        off = np.column_stack([weights - self._exact[:, None], self._exact])
        squares = np.array([abs(np.sum(off * (M @ off), axis=0)) for M in (self._hessian, self.C)])
        gap, square = np.nan_to_num(squares[:, :-1] / squares[:, -1:], nan=np.inf)
        return np.array([gap, np.sqrt(square)])


class Streamed(LinearOperator):
    """The mean of left right', never formed. Every use reads all rows, and counts as a pass."""

    def __init__(self, left: Array, right: Array) -> None:
        super().__init__(float, (left.shape[1],) * 2)
        self._left, self._right, self.passes = left, right / len(right), 0

    def pair(self, p: Array, q: Array | None) -> Array:
        """Return Ap + A'q, both summed while each row is at hand."""
        self.passes += 1
        forward = (self._right @ p) @ self._left
        return forward if q is None else forward + (self._left @ q) @ self._right

    def _matvec(self, x: Array) -> Array:
        return self.pair(x.ravel(), None)

    def _rmatvec(self, x: Array) -> Array:
        return self.pair(np.zeros(len(x)), x.ravel())

    def diagonal(self) -> Array:
        """Summed in the same pass as b, so it is not counted here."""
        return np.einsum("ij,ij->j", self._left, self._right)


def streamed_lpd(sample: Sample, rho: float, n_iter: int) -> tuple[int, Array]:
    """Return the passes and weights of the solve that is run where C is too large to whiten."""
    phi, ahead, rewards = sample
    A, C, zero = Streamed(phi, phi - ahead), Streamed(phi, phi), np.zeros(phi.shape[1])
    system = System(A, phi.T @ rewards / len(phi), C, zero)
    settings = Settings(rho, tol=0.0, max_iter=n_iter)
    weights, _ = solve_by_lpd(system, Metric.of(C, whiten_up_to=0), settings, zero)
    return 1 + A.passes + C.passes, weights


def streamed_curve(sample: Sample, objective: Objective) -> Curve:
    """Solve afresh for each number of iterations, until the budget is spent and 1 % reached."""
    points, n_iter = [(1, 1.0, 1.0)], 1
    while (points[-1][0] < BUDGETS[-1] or points[-1][2] > CLOSE) and n_iter < MAX_ITER:
        passes, weights = streamed_lpd(sample, objective.rho, n_iter)
        points.append((passes, *objective.errors(weights[:, None])[:, 0]))
        n_iter += 1 if passes < BUDGETS[-1] else 1 + n_iter // 10
    return Curve(*np.transpose(points))


def stored_curve(objective: Objective) -> Curve:
    """One pass builds A, b and C, and the solve reads no data."""
    fit = gl.solve_mspbe(objective.A, objective.b, objective.C, rho=objective.rho)
    return Curve(np.ones(1), *objective.errors(fit.weights[:, None]))


def tuned_curves(name: str, sample: Sample, objectives: list[Objective]) -> Iterator[Curve]:
    """Run a rival on the whole grid, and keep its best result after each number of passes."""
    method, decays = RIVALS[name]
    grid = np.array(list(product([o.rho for o in objectives], ALPHAS, BETAS, decays)))
    unit = np.mean(np.sum(sample.phi**2, axis=1))
    runs = Runs(*(grid / [1, unit, unit, 1]).T.copy())
    with np.errstate(all="ignore"):  # the longest steps diverge
        offers = list(islice(method(sample, runs, np.random.default_rng(0)), BUDGETS[-1]))
        errors = np.array([[[o.errors(w) for w in each] for each in offers] for o in objectives])
    for objective, own in zip(objectives, errors.min(axis=2), strict=True):
        mine = runs.rho == objective.rho
        _, alpha, beta, decay = grid[mine][own[-1, 0, mine].argmin()]
        note = f"{alpha:.1g}, {beta:.1g}" + (", decaying" if decay else "")
        yield Curve(1 + np.arange(len(own)), *own[..., mine].min(axis=2).T, note)


def sample_of(data: gl.Transitions, features: Any, gamma: float) -> Sample:
    ahead = gamma * ~data.terminated[:, None] * features(data.next_obs)
    return Sample(features(data.obs), ahead, data.rewards)


def problems() -> Iterator[tuple[str, Sample]]:
    """A problem with dense features, and one with tiles, whose C is singular."""
    collect = partial(gl.collect, n_steps=N_STEPS, seed=0, progress=False)
    env = gym.make("RandomMDP-v0", n_features=100)
    mdp, rng = env.unwrapped, np.random.default_rng(0)
    data = collect(env, lambda state: rng.choice(env.action_space.n, p=mdp.target_policy[state]))
    yield "Random MDP", sample_of(data, mdp.features.__getitem__, mdp.gamma)
    data = collect("MountainCar-v0", reference_policy("MountainCar-v0"))
    tiles = gl.TileCoder(4, 6).fit(data.obs)
    yield "MountainCar", sample_of(data, lambda obs: tiles.transform(obs).toarray(), 0.99)


def report(title: str, curves: dict[str, Curve], axes: Axes) -> None:
    """Print a table, and draw its curves."""
    print(f"\n{title}\n\n| method | gap after {' | '.join(map(str, BUDGETS))} passes ", end="")
    print("| passes to values within 1 % | best alpha, beta |\n" + "|---" * 7 + "|")
    for name, (passes, gap, value_error, note) in curves.items():
        gaps = [max(gap[passes <= budget].min(), ROUNDING) for budget in BUDGETS]
        enough = passes[value_error <= CLOSE]
        needed = f"{enough[0]:,.0f}" if len(enough) else f"over {passes[-1]:,.0f}"
        print(f"| {name} | {' | '.join(f'{g:.0e}' for g in gaps)} | {needed} | {note} |")
        if len(passes) > 1:
            style = {"color": "black", "linewidth": 2.2} if name.startswith("LPD") else {}
            axes.plot(passes, np.minimum.accumulate(gap).clip(ROUNDING), label=name, **style)
    axes.set(title=title, xlabel="passes over the data", xscale="log")
    axes.set(ylabel="gap to the least objective", yscale="log")
    axes.grid(alpha=0.25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("docs/img/passes.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(10, 7), layout="constrained")
    for (problem, sample), row in zip(problems(), figure.subplots(2, 2), strict=True):
        objectives = [Objective(sample, share) for share in (0.0, RHO)]
        rivals = {name: list(tuned_curves(name, sample, objectives)) for name in RIVALS}
        for i, (objective, axes) in enumerate(zip(objectives, row, strict=True)):
            curves = {
                "LPD, A and C stored": stored_curve(objective),
                "LPD, streamed": streamed_curve(sample, objective),
            } | {name: both[i] for name, both in rivals.items()}
            title = f"{problem}, {len(objective.b)} features, rho = {objective.rho:.2g}"
            report(title, curves, axes)
    figure.axes[0].legend()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    with threadpool_limits(1):  # the BLAS calls are too short to share
        main()
