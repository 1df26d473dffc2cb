"""The result of a design study, from its last solution and the check of it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from reljax.design.brief import Brief
from reljax.design.formulations import at_means, balanced_normals
from reljax.design.judging import judge_search, judge_targets
from reljax.design.task import OBJECTIVE, WHOLE_SYSTEM
from reljax.engine.record import Record
from reljax.engine.solver import Solution
from reljax.model.standard import Model
from reljax.results.design import Constraint, DesignResult, Iteration, Verified
from reljax.results.probability import Estimate


class Outcome(NamedTuple):
    solution: Solution
    betas: np.ndarray  # the targets that the formulation was given
    estimates: dict[str, Estimate]
    check: Record
    settled: bool = True


@jax.jit
def _objective_of(plain: Model, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    values = plain.margins(u)[0]
    return at_means(plain), values.mean(), values.var()


def design_result(
    brief: Brief, outcome: Outcome, record: Record, history: list[Any], calls: int, corrected: bool
) -> DesignResult:
    solution, targets = outcome.solution, brief.targets
    plain = brief.task.plain.with_prepared(brief.model_at(solution).prepared)
    values, mean, variance = jax.device_get(
        _objective_of(plain, balanced_normals(plain.dimension, 1 << 17, (record.seed or 0) + 1))
    )
    constraints = _constraints(brief, solution)
    wanted = dict(
        zip(
            targets.names[: len(targets.names) - targets.minimises_pf],
            targets.betas.tolist(),
            strict=False,
        )
    )
    active = dict(zip(targets.names, brief.active(solution).tolist(), strict=True))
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
    judge_search(record, solution.status, outcome.settled, verified, constraints, _at_bounds(brief, solution))
    judge_targets(record, verified, outcome.check, corrected, has_system_target=WHOLE_SYSTEM in targets.names)
    bounded = brief.goal.robust == "bound"
    return DesignResult(
        **record.fields(),
        design=brief.design(solution.point.x),
        objective=verified[WHOLE_SYSTEM].pf if targets.minimises_pf else float(values[0]),
        objective_mean=None if targets.minimises_pf else float(mean),
        objective_variance=None if targets.minimises_pf else float(variance),
        bound=float(solution.point.objectives.max()) if bounded else None,
        bound_check=verified.pop(OBJECTIVE) if bounded else None,
        system=verified.pop(WHOLE_SYSTEM, None)
        if WHOLE_SYSTEM not in brief.task.margins.limit_states.names
        else None,
        limit_states=verified,
        constraints=constraints,
        optimality=solution.optimality,
        violation=float(solution.violations.max(initial=0.0)),
        history=tuple(Iteration(design=brief.design(x), objective=f, violation=v) for x, f, v in history),
        calls=calls,
        check_calls=record.calls,
    )


def _constraints(brief: Brief, solution: Solution) -> dict[str, Constraint]:
    names = [name for name, _ in brief.goal.constraints] + ["mean <= mean_cap"] * (
        brief.task.robust == "variance"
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


def _at_bounds(brief: Brief, solution: Solution) -> list[str]:
    design = brief.design(solution.point.x)
    return [name for name in design if np.isin(design[name], brief.problem._design[name][:2]).any()]
