"""One design study: solve, check by sampling, correct, and report."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from reljax.design import verification
from reljax.design.by_moments import MomentDesign, check_by_learning
from reljax.design.first_order import FirstOrderDesign
from reljax.design.formulations import AtMeans, at_means
from reljax.design.judging import judge_search, judge_targets
from reljax.design.sampling import SamplingDesign
from reljax.design.task import OBJECTIVE, WHOLE_SYSTEM, named_design, read_task
from reljax.engine.record import Record
from reljax.engine.solver import Solution, Solver
from reljax.errors import InputError
from reljax.model import variants
from reljax.model.external.true_model import TrueModel
from reljax.model.goal import Goal
from reljax.model.problem import Problem
from reljax.model.standard import Model
from reljax.reliability.first_order.design_points import SYSTEM
from reljax.results.design import Constraint, DesignResult, Iteration, Verified
from reljax.results.probability import Estimate

_SETTLED = 0.008
_MOST_CORRECTIONS = 10
_WORTH_SAMPLING = 0.04  # a first-order β off by more than this suggests that its gradient is off too
_HIGHEST_BETA = 8.0


class Method(Protocol):
    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution: ...


class Outcome(NamedTuple):
    solution: Solution
    betas: np.ndarray  # the targets that the formulation was given
    estimates: dict[str, Estimate]
    check: Record
    settled: bool = True


class _Direct:
    def __init__(self, program: Any, solver: Solver) -> None:
        self._program, self._solver = program, solver

    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution:
        return self._solver.solve(dataclasses.replace(self._program, betas=betas), starts, (), warm)


@jax.jit
def _objective_of(plain: Model, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    values = plain.margins(u)[0]
    return at_means(plain), values.mean(), values.var()


def _scatter(dimension: int, count: int, seed: int) -> np.ndarray:
    """Opposite pairs of normals with exact variance, which get a linear objective's moments right."""
    half: np.ndarray = np.random.default_rng(seed).normal(
        size=(dimension, min(count, max(4 * 10**6 // dimension, 4 * dimension)) // 2)
    )
    if half.shape[1] > 2 * dimension:
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


def _zeros(margins: dict[str, Any]) -> dict[str, Any]:
    return {key.partition(" ")[2]: value for key, value in margins.items()}


def _with_named_placeholders(problem: Problem) -> Problem:
    """A black box's limit states by name only, for the methods that run it from the host."""
    names = [name or "g" for name, _ in problem._stated.formulas]
    if not names:
        truth = TrueModel(problem, 1)
        truth(np.zeros((1, truth.dimension)))
        names = list(truth.names)
    return variants.with_fitted(
        problem, _zeros, (), {f"{i:05} {name}": np.zeros(()) for i, name in enumerate(names)}
    )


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
        self._problem, self._goal, self._record, self._optimizer = problem, goal, record, optimizer
        self._task, self._targets = read_task(
            _with_named_placeholders(problem) if problem._external else problem, goal
        )
        self._model_calls = 0
        self._certain = [] if problem._external else self._task.margins.certain_margins()
        box, self._seed = self._task.box, record.seed or 0
        self._bounds = box.position(box.lower), box.position(box.upper)
        self._solvers = [Solver(*self._bounds, lanes, optimizer)]
        self._scatter = (
            _scatter(self._task.margins.dimension, 4096, self._seed) if self._task.robust else None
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

    def _model_at(self, solution: Solution) -> Model:
        model = self._task.margins.with_prepared(
            self._problem.with_values(self._design(solution.point.x))._prepare()
        )
        if self._goal.robust != "bound":
            return model
        offsets = np.zeros(len(model.limit_states.names))
        offsets[-1] = solution.point.objectives.max()
        return dataclasses.replace(model, offsets=offsets)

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
                self._problem.with_values(self._design(solution.point.x)), rows, check
            )
        else:
            model = self._model_at(solution)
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

    def _active(self, solution: Solution) -> np.ndarray:
        """By target: whether it holds the design back."""
        count = len(self._targets.names) - self._task.by_quantile
        each = (len(solution.multipliers) - self._plain_count) // max(count, 1)
        pull = (solution.multipliers * solution.scales / solution.objective_scale)[: count * each].reshape(
            count, each
        )
        return np.append(pull.sum(axis=1) > 1e-5, np.ones(int(self._task.by_quantile), bool))

    @property
    def _plain_count(self) -> int:
        return len(self._goal.constraints) + (self._task.robust == "variance")

    def _shortfall(self, outcome: Outcome) -> np.ndarray:
        """Target less true β, where it matters: a miss, or room under an active target."""
        true = np.array([outcome.estimates[name].beta for name in self._targets.names])
        wanted = self._targets.betas.copy()
        if self._targets.minimises_pf:
            wanted[-1], true[-1] = min(outcome.betas[-1], _HIGHEST_BETA), min(true[-1], _HIGHEST_BETA)
        gap = np.clip(wanted - true, -1.0, 1.0)
        return np.where(
            (self._active(outcome.solution) | (gap > 0)) & ~np.isin(self._targets.names, self._certain),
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
                    self._active(solution), np.minimum(self._targets.betas - true, -0.05).clip(-1), 0.0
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

    def _design(self, x: np.ndarray) -> dict[str, Any]:
        box = self._task.box
        values = np.where(
            x <= self._bounds[0], box.lower, np.where(x >= self._bounds[1], box.upper, box.values(x))
        )
        return named_design(self._problem, values)

    def _result(self, outcome: Outcome, corrected: bool) -> DesignResult:
        record, solution, targets = self._record, outcome.solution, self._targets
        plain = self._task.plain.with_prepared(self._model_at(solution).prepared)
        values, mean, variance = jax.device_get(
            _objective_of(plain, _scatter(plain.dimension, 1 << 17, self._seed + 1))
        )
        constraints = self._constraints(solution)
        wanted = dict(
            zip(
                targets.names[: len(targets.names) - targets.minimises_pf],
                targets.betas.tolist(),
                strict=False,
            )
        )
        active = dict(zip(targets.names, self._active(solution).tolist(), strict=True))
        costs = dict(zip(targets.names, solution.point.beta_gradient.tolist(), strict=True))
        verified = {
            name: Verified(
                **vars(estimate),
                target=wanted.get(name),
                active=name in wanted and active[name],
                cost_per_beta=costs[name] + 0.0 if name in wanted and not targets.minimises_pf else None,
            )
            for name, estimate in outcome.estimates.items()
        }
        judge_search(
            record, solution.status, outcome.settled, verified, constraints, self._at_bounds(solution)
        )
        judge_targets(
            record, verified, outcome.check, corrected, has_system_target=WHOLE_SYSTEM in targets.names
        )
        bounded = self._goal.robust == "bound"
        return DesignResult(
            **record.fields(),
            design=self._design(solution.point.x),
            objective=verified[WHOLE_SYSTEM].pf if targets.minimises_pf else float(values[0]),
            objective_mean=None if targets.minimises_pf else float(mean),
            objective_variance=None if targets.minimises_pf else float(variance),
            bound=float(solution.point.objectives.max()) if bounded else None,
            bound_check=verified.pop(OBJECTIVE) if bounded else None,
            system=verified.pop(WHOLE_SYSTEM, None)
            if WHOLE_SYSTEM not in self._task.margins.limit_states.names
            else None,
            limit_states=verified,
            constraints=constraints,
            optimality=solution.optimality,
            violation=float(solution.violations.max(initial=0.0)),
            history=tuple(
                Iteration(design=self._design(x), objective=f, violation=v) for x, f, v in self._history
            ),
            calls=self._model_calls + sum(solver.calls for solver in self._solvers),
            check_calls=record.calls,
        )

    def _constraints(self, solution: Solution) -> dict[str, Constraint]:
        names = [name for name, _ in self._goal.constraints] + ["mean <= mean_cap"] * (
            self._task.robust == "variance"
        )
        first = len(solution.multipliers) - len(names)
        pull = solution.multipliers * solution.scales / solution.objective_scale
        return {
            name: Constraint(
                margin=float(solution.point.constraints[i]),
                active=bool(pull[i] > 1e-5),
                met=bool(solution.violations[i] < 1e-4),
            )
            for i, name in enumerate(names, start=first)
        }

    def _at_bounds(self, solution: Solution) -> list[str]:
        design = self._design(solution.point.x)
        return [name for name in design if np.isin(design[name], self._problem._design[name][:2]).any()]
