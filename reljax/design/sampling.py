"""Design by sampled quantiles, for kinks, bands and systems."""

from typing import Any

import jax
import numpy as np
from scipy import special

from reljax.design.first_order import FirstOrderDesign
from reljax.design.formulations import Sampled, sampled_margins, smooth_step
from reljax.design.task import Task
from reljax.engine.solver import Solution, Solver
from reljax.reliability.rare import mixture as mixtures

_SAMPLES = 1 << 13
_MOST_CYCLES = 15
_FEWEST_SMOOTHED = 300
_SMOOTHED_SHARE = 1.25  # the smoothing starts from the gap between the quantiles at pf/1.25 and 1.25 pf


class SamplingDesign:
    """Samples are centred on the worst points of each sphere, and hold within a move limit of their design."""

    def __init__(self, task: Task, scatter: Any, solver: Solver, guide: FirstOrderDesign, seed: int) -> None:
        from scipy.stats import qmc

        self._task, self._scatter, self._solver, self._guide = task, scatter, solver, guide
        self._box = solver.lower, solver.upper
        unit = qmc.Sobol(task.margins.dimension + 1, seed=seed).random(_SAMPLES).clip(1e-12, 1 - 1e-12)
        self._choice, self._z = unit[:, 0], special.ndtri(unit[:, 1:])
        self._program: Sampled | None = None
        self._centre = np.full(len(solver.lower), np.inf)

    def _program_at(self, x: np.ndarray, betas: np.ndarray) -> Sampled:
        points, weights = [], []
        for centres, beta in zip(self._guide.worst_points(np.maximum(betas, 0.1), x)[0], betas, strict=True):
            mixture = mixtures.with_wide_component(mixtures.at_points(np.nan_to_num(centres) * (beta > 1)))
            component = np.searchsorted(np.cumsum(mixture.weight)[:-1], self._choice)
            points.append(mixture.mean[component] + mixture.std[component] * self._z)
            weights.append(np.exp(mixture.log_weights(points[-1])) / _SAMPLES)
        u = np.swapaxes(points, 1, 2)
        margins = np.asarray(sampled_margins(_model_at(self._task, x), self._task.rows, u))
        # A NaN would spoil the gradient. Such samples are left to the check, which counts them as failures.
        undefined = ~np.isfinite(margins)
        u, kept = np.where(undefined[:, None], 0.0, u), np.where(undefined, 0.0, weights)
        widths = [
            _width(g[weight > 0], weight[weight > 0], beta)
            for g, weight, beta in zip(margins, kept, betas, strict=True)
        ]
        return Sampled(self._task, betas, self._scatter, *jax.device_put((u, kept, np.array(widths))))

    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution:
        """Samples are kept while the design stays near, so that a small change of target gives a small change back."""
        solver, x, limit, last_move = self._solver, starts[0], 0.1, 0.0 * starts[0]
        history: list[Any] = []
        for _ in range(_MOST_CYCLES):
            program = self._program
            if (
                program is None
                or np.abs(x - self._centre).max() > 0.02
                or np.abs(betas - program.betas).max() > 0.3
            ):
                self._program = program = self._program_at(x, betas)
                self._centre = x
            solver.lower, solver.upper = (
                np.maximum(self._box[0], x - limit),
                np.minimum(self._box[1], x + limit),
            )
            program = Sampled(program.task, betas, program.scatter, program.u, program.weight, program.width)
            solution = solver.solve(program, x[None], (), warm)
            history = solution.history = [*history, *solution.history]
            move, x = solution.point.x - x, solution.point.x
            warm = solution if solution.status == "ok" else None
            if np.abs(move).max() < 0.99 * limit and np.abs(x - self._centre).max() <= 0.02:
                return solution
            limit, last_move = limit * (0.5 if move @ last_move < 0 else 1.3), move
        solution.status = "not_converged" if solution.status == "ok" else solution.status
        return solution


def _width(g: np.ndarray, weight: np.ndarray, beta: float) -> float:
    """The widest smoothing that changes the probability by under 1%, since its bias also moves the optimum."""
    order, pf = np.argsort(g), special.ndtr(-beta)
    levels = pf + special.ndtr(-abs(beta)) * np.array([1 / _SMOOTHED_SHARE - 1, 0, _SMOOTHED_SHARE - 1])
    low, quantile, high = np.interp(levels, np.cumsum(weight[order]), g[order])
    width = max(high - low, 1e-6 * g.std(), 1e-300)
    while np.sum(np.abs(g - quantile) < width) > _FEWEST_SMOOTHED:
        wide, narrow = (weight @ smooth_step((quantile - g) / w) for w in (width, width / 2))
        if abs(wide / narrow - 1) < 0.007 or width < 1e-6 * g.std():
            break
        width /= 2
    return float(width)


@jax.jit
def _model_at(task: Task, x: jax.Array) -> Any:
    return task.at(x)[0]
