"""Drives PMA, RIA and SORA, and keeps them from following the wrong worst point."""

import dataclasses
from typing import Any

import jax
import numpy as np

from reljax.design.formulations import TRACKED, FirstOrder, tracked_from
from reljax.design.task import Task
from reljax.engine.solver import Solution, Solver
from reljax.reliability.first_order.searches import starting_points

_NESTED_CALLS, _GLOBAL_CALLS = 40, 100
_FRESH_STARTS = 32
_MOST_CYCLES = 25


class FirstOrderDesign:
    def __init__(self, task: Task, scatter: Any, solver: Solver, method: str, seed: int) -> None:
        self._solver, self._nested = solver, method != "sora"
        self._program = jax.device_put(
            FirstOrder(task, None, scatter, np.int64(_GLOBAL_CALLS), method == "ria")
        )
        batches = -(-_FRESH_STARTS // (TRACKED * solver.lanes))
        starts = starting_points(batches * solver.lanes * TRACKED, task.margins.dimension, seed)
        shape = (batches, solver.lanes, 1, TRACKED, task.margins.dimension)
        self._fresh = np.repeat(starts.reshape(shape), len(task.rows), axis=2)

    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution:
        """Solves, searches each sphere afresh from many starts, and solves again while that finds worse points."""
        solver, searching = self._solver, dataclasses.replace(self._program, betas=betas)
        program = dataclasses.replace(searching, search_calls=np.int64(_NESTED_CALLS * self._nested))
        state = solver.in_every_lane(tracked_from(warm.point.state.u if warm else self._fresh[0, 0]))
        state = tracked_from(solver.evaluate(searching, starts, state).state.u)
        history: list[Any] = []
        for _ in range(_MOST_CYCLES):
            solution = warm = solver.solve(program, starts, state, warm)
            history = solution.history = history + solution.history
            if solution.status == "undefined" or not len(betas):
                return solution
            worst, values = self.worst_points(betas, solution.point.x, solution.point.state.u)
            held = self._measures(solution.point.objectives, solution.point.constraints, len(betas))
            scales = self._measures(np.full(TRACKED, -solution.objective_scale), solution.scales, len(betas))
            # A constraint with room to spare may have a worse point without harm.
            allowed = np.minimum(
                held.min(axis=1),
                np.where(np.arange(len(betas)) < len(betas) - program.task.by_quantile, 0, np.inf),
            )
            if np.all(
                values.min(axis=1)
                >= allowed - (1e-3 if solution.status == "infeasible" else 2e-7) * scales.min(axis=1)
            ):
                return solution
            warm = self._with_even_multipliers(solution, len(betas)) if solution.status == "ok" else None
            starts, state = solver.in_every_lane((solution.point.x, tracked_from(worst)))
        solution.status = "not_converged" if solution.status == "ok" else solution.status
        return solution

    def _measures(self, objectives: np.ndarray, constraints: np.ndarray, targets: int) -> np.ndarray:
        """The outputs as (..., targets, points) again."""
        by_quantile = self._program.task.by_quantile
        parts = [constraints[..., : (targets - by_quantile) * TRACKED], *[-objectives] * by_quantile]
        return np.concatenate(parts, axis=-1).reshape(*constraints.shape[:-1], targets, TRACKED)

    def worst_points(
        self, betas: np.ndarray, x: np.ndarray, held: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The worst distinct local points of each target at x, and their measures."""
        solver, program = self._solver, dataclasses.replace(self._program, betas=betas)
        batches = [*self._fresh] if held is None else [*self._fresh, solver.in_every_lane(held)]
        ends = [solver.evaluate(program, solver.in_every_lane(x), tracked_from(batch)) for batch in batches]

        def by_target(*leaves: np.ndarray) -> np.ndarray:
            joined = np.moveaxis(np.concatenate(leaves), 0, 1)
            return joined.reshape(len(betas), -1, *joined.shape[3:])

        found = by_target(*(end.state.u for end in ends))
        values = by_target(*(self._measures(end.objectives, end.constraints, len(betas)) for end in ends))
        chosen = np.array([_distinct_worst(u, value) for u, value in zip(found, values, strict=True)])
        rows = np.arange(len(betas))[:, None]
        worst = found[rows, chosen]
        if (
            held is not None and not self._nested
        ):  # repeats give way to the last cycle's points, so SORA cannot cycle
            repeat = np.pad(chosen[:, 1:] == chosen[:, :1], ((0, 0), (1, 0)))
            worst = np.where(repeat[..., None], np.roll(held, 1, axis=1), worst)
        return worst, values[rows, chosen]

    def _with_even_multipliers(self, solution: Solution, targets: int) -> Solution:
        """The points have changed places, so only each target's total multiplier still means something."""
        count = (targets - self._program.task.by_quantile) * TRACKED
        multipliers = solution.multipliers.copy()
        multipliers[:count] = np.repeat(multipliers[:count].reshape(-1, TRACKED).mean(axis=1), TRACKED)
        weights = np.full_like(solution.point.weights, 1 / len(solution.point.weights))
        return dataclasses.replace(
            solution, multipliers=multipliers, point=solution.point._replace(weights=weights)
        )


def _distinct_worst(u: np.ndarray, values: np.ndarray) -> list[int]:
    chosen: list[int] = []
    left = np.argsort(values)
    while len(left) and len(chosen) < TRACKED:
        chosen.append(int(left[0]))
        left = left[np.linalg.norm(u[left] - u[left[0]], axis=1) > 0.05]
    return chosen + chosen[:1] * (TRACKED - len(chosen))
