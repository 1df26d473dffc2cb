"""The one constrained solver: rounds of an augmented Lagrangian, until its multipliers settle.

It minimises the greatest of several objectives, subject to constraints c >= 0, from several starts at once.
Every output is divided by its own rate of change before each round, so units do not matter.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from reljax.engine.compiling import compile_quickly
from reljax.engine.lagrangian import Point, Program, Round, outputs_near, run_round

OPTIMALITY, FEASIBILITY = 1e-5, 1e-7
_ACCEPTABLE = 30  # times the tolerances, once no step makes progress
_MOST_ROUNDS = 40
_MOST_PENALTY = 1e7
_PROBE = 1e-5


@dataclass
class Solution:
    """The best start's end. `multipliers` are in the outputs' own units; residuals are scaled."""

    point: Point
    multipliers: np.ndarray
    violations: np.ndarray
    objective_scale: float
    scales: np.ndarray
    optimality: float
    status: str  # "ok", "infeasible", "not_converged" or "undefined"
    history: list[tuple[np.ndarray, float, float]] = field(default_factory=list)


class Solver:
    """Holds the box and the number of lanes, so that every later solve reuses the compiled round."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, lanes: int, optimizer: Any, roughness: float = 1.0
    ) -> None:
        """`roughness` multiplies the tolerances, for outputs that carry sampling noise."""
        self._roughness = roughness
        self.lower, self.upper, self.lanes, self._optimizer = lower, upper, lanes, optimizer
        self._probes = (
            np.eye(len(lower))
            if len(lower) <= 8
            else np.random.default_rng(0).normal(size=(6, len(lower))) / 6**0.5
        )
        self.calls = 0
        self._output_shapes: dict[Any, Any] = {}

    def _run(self, program: Program, x: np.ndarray, state: Any, **settings: Any) -> Point:
        blank = {
            "objective_origin": 0.0,
            "objective_scale": 1.0,
            "penalty": 1.0,
            "tolerance": 0.0,
            "most_steps": 0,
            "damping": 1.0,
        }
        by_lane = {
            key: np.broadcast_to(np.asarray(settings.pop(key, value), float), self.lanes)
            for key, value in blank.items()
        }
        box = {key: np.broadcast_to(getattr(self, key), x.shape) for key in ("lower", "upper")}
        point, calls = jax.tree.map(
            np.asarray,
            compile_quickly(run_round, 1)(
                program, self._optimizer, Round(**box, **by_lane, **settings), x, state
            ),
        )
        self.calls += int(calls.sum())
        return point

    def evaluate(self, program: Program, x: np.ndarray, state: Any) -> Point:
        """Each lane's inner problems and outputs, with no step taken."""
        kind = jax.tree.structure(program), len(program.betas)
        if kind not in self._output_shapes:  # finding them costs more than a small evaluation
            probes = np.repeat(x[:, None], 2 * len(self._probes), axis=1)  # as `_scales` will trace it
            self._output_shapes[kind] = compile_quickly(outputs_near).eval_shape(program, probes, state)
        objectives, constraints = (np.ones(shape.shape[::2]) for shape in self._output_shapes[kind])
        return self._run(
            program, x, state, scales=constraints, weights=objectives, multipliers=0 * constraints
        )

    def descend(self, program: Program, x: np.ndarray, tolerance: float, most_steps: int) -> np.ndarray:
        """The best end of one round, for a single well-scaled objective with no constraints."""
        none, one = np.zeros((self.lanes, 0)), np.ones((self.lanes, 1))
        point = self._run(
            program,
            x,
            (),
            scales=none,
            weights=one,
            multipliers=none,
            tolerance=tolerance,
            most_steps=most_steps,
        )
        return point.x[np.argmin(np.nan_to_num(point.merit, nan=np.inf))]

    def _scales(self, program: Program, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Each output's slope, with a little of its curvature so that it stays above zero at an optimum."""
        ahead = point.x[:, None] + 2 * _PROBE * self._probes
        steps = _PROBE * np.where((ahead > self.upper) | (ahead < self.lower), -self._probes, self._probes)
        probes = np.clip(
            point.x[:, None] + np.concatenate([steps, 2 * steps], axis=1), self.lower, self.upper
        )
        near, scales = jax.device_get(compile_quickly(outputs_near)(program, probes, point.state)), []
        for there, here, reach in zip(
            near, (point.objectives, point.constraints), (0.02, 0.001), strict=True
        ):
            one, two = np.split(np.nan_to_num(there - here[:, None], posinf=0.0, neginf=0.0), 2, axis=1)
            scales.append(
                np.linalg.norm(one, axis=1) / _PROBE
                + reach * np.linalg.norm(two - 2 * one, axis=1) / _PROBE**2
            )
        floor = 1e-8 * np.abs(point.objectives).max(axis=1)
        usable = [
            np.maximum(scales[0].max(axis=1), floor),
            np.maximum(scales[1], 1e-2 * np.abs(point.constraints)),
        ]
        return np.where(usable[0] > 0, usable[0], 1.0), np.where(usable[1] > 0, usable[1], 1.0)

    def solve(self, program: Program, x: np.ndarray, state: Any, warm: Solution | None = None) -> Solution:
        """x and state have a leading axis of lanes."""
        with np.errstate(all="ignore"):
            return self._solve(program, self.evaluate(program, x, state), warm)

    def _solve(self, program: Program, point: Point, warm: Solution | None) -> Solution:
        weights = np.broadcast_to(
            warm.point.weights if warm else 1 / point.objectives.shape[1], point.objectives.shape
        )
        multipliers = np.broadcast_to(warm.multipliers if warm else 0.0, point.constraints.shape)
        penalty, damping = np.full(self.lanes, 30.0), np.ones(self.lanes)
        dead = ~np.isfinite(point.merit + point.gradient.sum(axis=1))
        done, before, trail = dead.copy(), np.full(self.lanes, np.inf), [(point, np.full(self.lanes, np.nan))]
        outcome, safe, safe_distance = np.ones(self.lanes, int), point, np.full(self.lanes, np.inf)
        for number in range(_MOST_ROUNDS):
            scale, scales = self._scales(program, point)
            # Too weak a penalty can carry a start from where it was feasible to where no slope leads back.
            distance = np.max(-point.constraints / scales, axis=1, initial=0.0)
            lost = (distance > 1) & (safe_distance < 0.01) & (penalty < _MOST_PENALTY) & ~done
            if lost.any():
                point = jax.tree.map(
                    lambda old, new, lost=lost: np.where(lost.reshape(-1, *[1] * (new.ndim - 1)), old, new),
                    safe,
                    point,
                )
                multipliers, penalty = (
                    np.where(lost[:, None], 0.0, multipliers),
                    np.where(lost, 10 * penalty, penalty),
                )
                scale, scales = self._scales(program, point)
            safe, safe_distance = point, np.where(lost, safe_distance, distance)
            tolerance = max(10.0 ** -(number + 2 + 2 * bool(warm)), self._roughness * OPTIMALITY / 2)
            scaled = multipliers * scales / scale[:, None]
            steps = 1500 if self._optimizer else (150 if self._roughness == 1 else 25) + 5 * len(self.lower)
            point = self._run(
                program,
                point.x,
                point.state,
                scales=scales,
                weights=np.array(weights),
                multipliers=scaled,
                objective_origin=point.objectives.max(axis=1),
                objective_scale=scale,
                penalty=penalty,
                tolerance=tolerance,
                most_steps=np.where(done, 0, steps),
                damping=damping,
            )
            violations = np.maximum(-point.constraints / scales, 0.0)
            # The multipliers' change measures infeasibility and slack under a multiplier alike.
            gap = (
                np.abs(np.hstack([point.multipliers - scaled, point.weights - weights])).max(axis=1) / penalty
            )
            optimality = np.abs(point.gradient).max(axis=1)
            trail.append((point, violations.max(axis=1, initial=0.0)))
            moving = ~done[:, None]
            multipliers = np.where(moving, point.multipliers * scale[:, None] / scales, multipliers)
            weights = np.where(moving, point.weights, weights)
            slack = max(_ACCEPTABLE if number >= 12 else 1, self._roughness)
            converged = (optimality <= slack * OPTIMALITY) & (gap <= slack * FEASIBILITY)
            blocked = (
                (penalty >= _MOST_PENALTY) & (trail[-1][1] > _ACCEPTABLE * FEASIBILITY) & (gap > 0.9 * before)
            )
            outcome = np.where(done, outcome, np.where(converged, 0, np.where(blocked, 2, 1)))
            done = done | converged | blocked
            if done.all() or (np.any((outcome == 0) & ~dead) and number >= 14):
                break
            slow = (gap > 0.2 * before) & (gap > FEASIBILITY) & ~done
            if self._optimizer:
                damping = np.where(optimality > tolerance, 0.4 * damping, damping)
                slow &= (optimality <= tolerance) | (gap > 1e-3)
            penalty, before = np.where(slow, np.minimum(10 * penalty, _MOST_PENALTY), penalty), gap
        violation, objective = trail[-1][1], point.objectives.max(axis=1)
        feasible = violation <= 1e-4
        # An unconverged start must be clearly better to beat a converged one.
        merit = np.where(feasible, objective + 1e-3 * scale * (outcome != 0), violation)
        lane = np.lexsort((merit, ~feasible, dead))[0]
        return Solution(
            jax.tree.map(lambda leaf: leaf[lane], point),
            multipliers[lane],
            violations[lane],
            float(scale[lane]),
            scales[lane],
            float(optimality[lane]),
            "undefined" if dead[lane] else ("ok", "not_converged", "infeasible")[outcome[lane]],
            [(p.x[lane], float(p.objectives[lane].max()), float(v[lane])) for p, v in trail],
        )

    def in_every_lane(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], self.lanes, axis=0), tree)
