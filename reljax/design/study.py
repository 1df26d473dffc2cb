"""One design study: solve, check by sampling, and correct."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from reljax.design import verification
from reljax.design.brief import Brief
from reljax.design.by_moments import MomentDesign, check_by_learning
from reljax.design.first_order import FirstOrderDesign
from reljax.design.formulations import AtMeans, balanced_normals
from reljax.design.reporting import Outcome, design_result
from reljax.design.sampling import SamplingDesign
from reljax.design.task import WHOLE_SYSTEM
from reljax.engine.record import Record
from reljax.engine.solver import Solution, Solver
from reljax.errors import InputError
from reljax.model.goal import Goal
from reljax.model.problem import Problem
from reljax.reliability.first_order.design_points import SYSTEM
from reljax.results.design import DesignResult

_SETTLED = 0.008
_MOST_CORRECTIONS = 10
_WORTH_SAMPLING = 0.04  # a first-order β off by more than this suggests that its gradient is off too
_HIGHEST_BETA = 8.0


class Method(Protocol):
    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution: ...


class _Direct:
    def __init__(self, program: Any, solver: Solver) -> None:
        self._program, self._solver = program, solver

    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution:
        return self._solver.solve(dataclasses.replace(self._program, betas=betas), starts, (), warm)


class Study:
    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        record: Record,
        optimizer: Any,
        lanes: int,
        effort: verification.Effort,
    ) -> None:
        self._effort = effort
        self._problem, self._record, self._optimizer = problem, record, optimizer
        self._brief = brief = Brief(problem, goal)
        self._task, self._targets, self._bounds = brief.task, brief.targets, brief.bounds
        self._model_calls, self._seed = 0, record.seed or 0
        self._certain = [] if problem._external else self._task.margins.certain_margins()
        self._solvers = [Solver(*self._bounds, lanes, optimizer)]
        self._scatter = (
            balanced_normals(self._task.margins.dimension, 4096, self._seed) if self._task.robust else None
        )
        self._history: list[tuple[np.ndarray, float, float]] = []
        self._checks = 0

    def _starts(self) -> np.ndarray:
        """The stated start, then a Latin hypercube."""
        box, lanes, rng = self._task.box, self._solvers[0].lanes, np.random.default_rng(self._seed)
        first = box.position(np.clip(np.asarray(self._task.margins.theta)[box.slots], box.lower, box.upper))
        spread = (
            rng.uniform(size=(lanes, len(first))).argsort(axis=0) + rng.uniform(size=(lanes, len(first)))
        ) / lanes
        others = np.where(np.isfinite(box.upper - box.lower), spread, first + spread - 0.5)
        return np.clip(np.vstack([first, others[1:]]), *self._bounds)

    def run(self, method: str) -> DesignResult:
        task, solver = self._task, self._solvers[0]
        if method in ("deterministic", "fosm", "worst-case"):
            return self._result(
                self._once(_Direct(AtMeans(task, None, self._scatter, method), solver)), corrected=False
            )
        if method in ("kdrm", "surface"):
            self._solvers = [Solver(*self._bounds, 1, self._optimizer)]
            by_moments = MomentDesign(
                self._problem, task, self._targets, self._scatter, self._solvers[0], method == "surface"
            )
            outcome = self._once(by_moments)
            self._model_calls = by_moments.truth.calls - by_moments.truth.reused
            return self._result(outcome, corrected=False)
        first_order = FirstOrderDesign(task, self._scatter, solver, method, self._seed)
        outcome = self._once(first_order)
        if method not in ("auto", "sampling") or not len(task.rows):
            return self._result(outcome, corrected=False)
        start = outcome
        if method == "auto":
            outcome = self._corrected(first_order, outcome)
            if outcome.settled and np.abs(self._shortfall(start)).max() < _WORTH_SAMPLING:
                return self._result(outcome, corrected=True)
        self._solvers.append(Solver(*self._bounds, 1, self._optimizer, roughness=200))
        sampling = SamplingDesign(task, self._scatter, self._solvers[1], first_order, self._seed)
        base = outcome if outcome.settled else start
        betas = self._targets.betas.copy()
        if self._targets.minimises_pf:
            betas[-1] = np.clip(base.estimates[WHOLE_SYSTEM].beta, 0.1, _HIGHEST_BETA)
        sampled = self._corrected(
            sampling, self._checked(self._solved(sampling, betas, base.solution.point.x[None]), betas)
        )
        if method == "sampling" or self._is_better(sampled, outcome):
            outcome = sampled
        return self._result(outcome, corrected=True)

    def _solved(
        self, method: Method, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None
    ) -> Solution:
        solution = method.solve(betas.copy(), starts, warm if warm and warm.status == "ok" else None)
        self._history += solution.history
        return solution

    def _resolved(self, method: Method, betas: np.ndarray, warm: Solution) -> Solution:
        lanes = 1 if isinstance(method, SamplingDesign) else self._solvers[0].lanes
        return self._solved(method, betas, np.repeat(warm.point.x[None], lanes, axis=0), warm)

    def _once(self, method: Method) -> Outcome:
        betas = self._targets.betas.copy()
        solution = self._solved(method, betas, self._starts())
        if solution.status == "undefined":
            raise InputError(
                "the objective or a limit state is NaN, or has no slope, at every start. Move the start or the bounds."
            )
        # The least pf is where the best quantile that any design can reach is zero (Dinkelbach's iteration).
        for _ in range(20 * self._targets.minimises_pf):
            slope = solution.point.beta_gradient[-1]
            step = np.clip(-solution.point.objectives.max() / slope, -2, 2) if slope > 0 else 0.0
            new = np.clip(betas[-1] + step, 0.1, _HIGHEST_BETA)
            if abs(new - betas[-1]) < 1e-4 or solution.status == "infeasible":
                break
            betas[-1] = new
            solution = self._resolved(method, betas, solution)
        return self._checked(solution, betas)

    def _checked(self, solution: Solution, betas: np.ndarray) -> Outcome:
        names = self._task.margins.limit_states.names if self._problem._stated.formulas or len(betas) else ()
        rows = {name: row for row, name in enumerate(names)}
        targets = dict(zip(self._targets.names, self._targets.betas, strict=True))
        if WHOLE_SYSTEM in targets:
            rows.setdefault(WHOLE_SYSTEM, SYSTEM)
        if self._targets.minimises_pf:
            targets[WHOLE_SYSTEM] = betas[-1]
        check, self._checks = Record("check", self._seed), self._checks + 1
        if self._problem._external:
            estimates = check_by_learning(
                self._problem.with_values(self._brief.design(solution.point.x)), rows, check
            )
        else:
            model = self._brief.model_at(solution)
            if self._certain and solution.status == "ok":  # the solver has met these, perhaps exactly at zero
                room = (
                    np.isin(names, [name for name in self._certain if name in targets])
                    * 1e-5
                    * max(solution.scales.max(initial=0.0), solution.objective_scale)
                )
                model = dataclasses.replace(
                    model, offsets=room if model.offsets is None else model.offsets + room
                )
            random = {name: beta for name, beta in targets.items() if name not in self._certain}
            estimates = (
                verification.verify(model, rows, random, check, self._checks, self._effort) if rows else {}
            )
        self._record.calls += check.calls
        return Outcome(solution, betas, estimates, check)

    def _shortfall(self, outcome: Outcome) -> np.ndarray:
        """Target less true β, where it matters: a miss, or room under an active target."""
        true = np.array([outcome.estimates[name].beta for name in self._targets.names])
        wanted = self._targets.betas.copy()
        if self._targets.minimises_pf:
            wanted[-1], true[-1] = min(outcome.betas[-1], _HIGHEST_BETA), min(true[-1], _HIGHEST_BETA)
        gap = np.clip(wanted - true, -1.0, 1.0)
        return np.where(
            (self._brief.active(outcome.solution) | (gap > 0)) & ~np.isin(self._targets.names, self._certain),
            gap,
            0.0,
        )

    def _corrected(self, method: Method, outcome: Outcome) -> Outcome:
        """Moves each target given to the formulation until the sampled β is the one asked for.

        This takes out whatever bias the formulation has, be it from linearising or from smoothing.
        """
        last: tuple[np.ndarray, np.ndarray] | None = None
        for _ in range(_MOST_CORRECTIONS):
            gap, betas, solution = self._shortfall(outcome), outcome.betas, outcome.solution
            if self._targets.minimises_pf:  # there is no target to hit, only the β at which to look
                gap[-1] = 0.0 if abs(gap[-1]) < 0.05 or not isinstance(method, SamplingDesign) else -gap[-1]
            if solution.status == "infeasible" and gap.max() > _SETTLED and gap.min() >= 0:
                break
            if np.abs(gap).max() < _SETTLED and solution.status != "infeasible":
                return outcome._replace(settled=solution.status == "ok")
            rate = np.ones(len(gap))
            if last is not None:  # a secant, where the last step was well above the noise
                step = betas - last[0]
                rate = np.where(
                    np.abs(step) > 0.05,
                    np.clip((last[1] - gap) / np.where(step == 0, 1, step), 0.4, 2.5),
                    1.0,
                )
            if (
                solution.status == "infeasible"
            ):  # a first-order target can be out of reach where the true one is not
                true = np.array([outcome.estimates[name].beta for name in self._targets.names])
                gap = np.where(
                    self._brief.active(solution), np.minimum(self._targets.betas - true, -0.05).clip(-1), 0.0
                )
            # A missed target that was not binding must first be raised to where it binds.
            last, betas = (betas, gap), betas + np.where(np.abs(gap) > _SETTLED / 2, gap / rate, 0.0)
            outcome = self._checked(self._resolved(method, betas, solution), betas)
        return outcome._replace(settled=False)

    def _is_better(self, new: Outcome, old: Outcome) -> bool:
        if new.settled != old.settled:
            return new.settled
        if not new.settled:
            return bool(self._shortfall(new).max() < self._shortfall(old).max() - _SETTLED)
        if self._targets.minimises_pf:
            return new.estimates[WHOLE_SYSTEM].pf < old.estimates[WHOLE_SYSTEM].pf
        # Costs as they would be with each target met exactly, so that noise in the checks picks no winner.
        costs = [
            o.solution.point.objectives.max() + self._shortfall(o) @ o.solution.point.beta_gradient
            for o in (new, old)
        ]
        return bool(costs[0] < costs[1])

    def _result(self, outcome: Outcome, corrected: bool) -> DesignResult:
        calls = self._model_calls + sum(solver.calls for solver in self._solvers)
        return design_result(self._brief, outcome, self._record, self._history, calls, corrected)
