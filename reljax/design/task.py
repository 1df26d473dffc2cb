"""A design problem in the solver's terms: a unit box, the rows that have targets, and the cost."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax.errors import InputError, located, unknown
from reljax.expressions.parser import parse
from reljax.model.distributions.marginals import STATIC
from reljax.model.formulas import Negated
from reljax.model.goal import Goal
from reljax.model.problem import Problem
from reljax.model.standard import Model
from reljax.reliability.first_order.design_points import SYSTEM

OBJECTIVE, WHOLE_SYSTEM = "objective", "system"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box:
    """Design values as x in [0, 1], linear in asinh(value/knee).

    For positive bounds the knee is far below them, and that is the logarithm, in which power laws are straight.
    For a box that holds zero it is the start's size, so a generous bound does not squeeze the region of interest.
    """

    slots: Any
    origin: Any
    span: Any
    knee: Any
    lower: Any
    upper: Any

    def values(self, x: Any) -> Any:
        return self.knee * (np if isinstance(x, np.ndarray) else jnp).sinh(self.origin + self.span * x)

    def position(self, values: np.ndarray) -> np.ndarray:
        return (np.arcsinh(values / self.knee) - self.origin) / self.span


def box_of(problem: Problem) -> Box:
    design = problem._design
    if not design:
        raise InputError(
            "design: there is nothing to choose. Add, say, d = { lower = 1, upper = 5, start = 3 }."
        )
    lower, upper, start = (
        np.concatenate([np.ravel(entry[i]) for entry in design.values()]) for i in range(3)
    )
    slots = np.concatenate([np.r_[problem._layout.slots_of(n, e.start.shape)] for n, e in design.items()])
    bounded = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
    size = np.where(start != 0, np.abs(start), np.where(bounded, upper - lower, 1.0))
    knee = np.where(bounded & (lower > 0), 1e-3 * lower, size)
    ends = np.arcsinh(np.where(bounded, [lower, upper], [0 * size, size]) / knee)
    return Box(slots, ends[0], ends[1] - ends[0], knee, lower, upper)


def named_design(problem: Problem, values: np.ndarray) -> dict[str, Any]:
    parts = np.split(values, np.cumsum([entry.start.size for entry in problem._design.values()])[:-1])
    return {
        name: part.reshape(entry.start.shape).tolist()
        for (name, entry), part in zip(problem._design.items(), parts, strict=True)
    }


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """`margins` has the limit states, then minus the objective if that is bounded. `plain` has the objective,
    then the plain constraints. Each target is a row of `margins`; the last one is minimised if `by_quantile`."""

    margins: Model
    plain: Model
    box: Box
    rows: Any
    robust_value: Any
    robust: str | None = field(metadata=STATIC)
    by_quantile: bool = field(metadata=STATIC)

    def at(self, x: Array) -> tuple[Model, Model]:
        margins = self.margins.at(jnp.asarray(self.margins.theta).at[self.box.slots].set(self.box.values(x)))
        return margins, self.plain.with_prepared(margins.prepared)


@dataclass(frozen=True)
class Targets:
    """Named in the order of `Task.rows`."""

    names: tuple[str, ...]
    betas: np.ndarray
    minimises_pf: bool


def read_task(problem: Problem, goal: Goal) -> tuple[Task, Targets]:
    stated = problem._stated
    bounded = goal.robust == "bound" and goal.objective is not None
    extras = ((OBJECTIVE, Negated(goal.objective)),) if bounded and goal.objective else ()
    if not stated.formulas and goal.objective is None:
        raise InputError(
            'limit_states: there is none. Add one whose margin fails at or below zero: g = "R - S".'
        )
    cost = ((OBJECTIVE, goal.objective or parse("0")), *goal.constraints)
    with located("optimize"):
        plain = problem._model(
            stated=dataclasses.replace(
                stated, formulas=cost, system=None, table="optimize", grids=problem._grids, data=None
            )
        )
    if stated.formulas:
        margins = problem._model(stated=dataclasses.replace(stated, extras=extras))
    else:
        margins = problem._model(stated=dataclasses.replace(stated, formulas=extras or cost[:1]))
    names = margins.limit_states.names
    with located("optimize"):
        wanted = _wanted(
            goal, names[: len(names) - bounded] if stated.formulas else (), stated.system is not None
        )
    rows = [names.index(name) if name in names else SYSTEM for name in wanted]
    task = Task(
        margins,
        plain,
        box_of(problem),
        np.array(rows, int),
        np.float64(goal.robust_value),
        None if bounded else goal.robust,
        bounded or goal.objective is None,
    )
    return task, Targets(tuple(wanted), np.array(list(wanted.values()), float), goal.objective is None)


def _wanted(goal: Goal, limit_states: tuple[str, ...], has_rule: bool) -> dict[str, float]:
    """Targets by name, with the one to minimise last."""
    bounded = goal.robust == "bound"
    if goal.targets is None and goal.objective is not None and (limit_states or bounded):
        raise InputError("there is no target. Add beta = 3 or reliability = 0.999, say.")
    if isinstance(goal.targets, Mapping):
        wanted = dict(goal.targets)
        for name in wanted.keys() - {*limit_states, WHOLE_SYSTEM, *[OBJECTIVE] * bounded}:
            raise unknown("limit state", name, [*limit_states, WHOLE_SYSTEM, *[OBJECTIVE] * bounded])
        if bounded and OBJECTIVE not in wanted:
            raise InputError(
                f'robust = "bound" needs a target of its own: add {OBJECTIVE} = ... to the targets.'
            )
    elif goal.targets is None:
        wanted = {}
    else:
        wanted = dict.fromkeys(
            [*([WHOLE_SYSTEM] if has_rule else limit_states), *[OBJECTIVE] * bounded], goal.targets
        )
    if bounded:
        wanted[OBJECTIVE] = wanted.pop(OBJECTIVE)
    if goal.objective is None:
        wanted.pop(WHOLE_SYSTEM, None)
        wanted[WHOLE_SYSTEM] = 2.0  # a first guess at the β that can be reached
    return wanted
