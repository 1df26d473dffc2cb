"""Other views of one Problem, which methods need: other outputs, other grids, or a surrogate in its place."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from reljax.errors import InputError
from reljax.expressions.parser import parse
from reljax.model import formulas
from reljax.model.grids import Grid
from reljax.model.limit_states import DATA, UNNAMED, LimitStates
from reljax.model.problem import Problem
from reljax.model.standard import Model


def with_fitted(problem: Problem, function: Callable[..., Any], names: tuple[str, ...], data: Any) -> Problem:
    """A copy whose limit states are function(data, *values of names). Other data then compile nothing."""
    formula = formulas.PythonFormula(function, (id(function), 0), (None,) * (len(names) + 1), (DATA, *names))
    stated = dataclasses.replace(problem._stated, formulas=((UNNAMED, formula),), grids=(), data=data)
    return problem._copy(_external=None, _stated=stated)


def for_responses(problem: Problem) -> Problem:
    """A copy with the responses, if there are any, in the place of the limit states."""
    if not problem._responses:
        if not problem._stated.formulas and not problem._external:
            raise InputError('responses: there is none. Add one: stress = "load/area".')
        return problem
    stated = LimitStates(
        problem._definitions, problem._responses, None, grids=problem._grids, table="responses"
    )
    external = None if problem._external and problem._external.gives_margins else problem._external
    return problem._copy(_stated=stated, _external=external)


def inputs_model(problem: Problem) -> Model:
    """The variables alone."""
    return problem._model(stated=LimitStates((), ((UNNAMED, parse("0")),), None))


def time_grid(problem: Problem) -> Grid:
    grids = problem._stated.grids
    if not grids or not grids[0].is_time:
        raise InputError("time: there is no grid. Add one, such as t = { start = 0, stop = 10, step = 1 }.")
    return grids[0]


def until(problem: Problem, end: float) -> Problem:
    grids = (time_grid(problem).until(end), *problem._stated.grids[1:])
    return problem._copy(_stated=dataclasses.replace(problem._stated, grids=grids))


def model_at_one_time(problem: Problem, keep: str, **changes: Any) -> Model:
    """The time is the last of its constants; `at_time` sets it."""
    stated = dataclasses.replace(problem._stated, keep=keep, data_is_time=True, data=np.zeros(()), **changes)
    return problem._model(stated=stated)


def at_time(model: Model, time: Any) -> Model:
    return dataclasses.replace(model, constants=[*model.constants[:-1], time])


def grids_of(problem: Problem, formula: formulas.Formula | None) -> list[Grid]:
    used = formulas.reached_from(formulas.uses(formula), problem._definitions) if formula else set()
    return [grid for grid in problem._stated.grids if grid.name in used]
