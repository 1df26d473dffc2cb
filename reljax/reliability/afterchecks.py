"""Warnings about the problem that hold whatever the method: an extrapolated S-N curve, or too coarse a grid."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from reljax.engine.precision import in_float64
from reljax.expressions.parser import Expression, Node
from reljax.model.grids import MOST_POINTS_TOGETHER
from reljax.model.problem import Problem
from reljax.reliability.failures import margins_at

F = TypeVar("F", bound=Callable[..., Any])

_NOTABLE_SHARE = 0.01
_NOTABLE_SHIFT = 0.05  # in standard deviations of the margin, and so about the same in β
_REFINEMENT = 7


def with_afterchecks(method: F) -> F:
    @functools.wraps(method)
    def entry(problem: Problem, **keywords: Any) -> Any:
        result = method(problem, **keywords)
        if (
            result.status == "traced"
            or problem._as_external()
            or not (problem._tested_ranges or problem._stated.grids)
        ):
            return result
        at_result = problem.with_values(getattr(result, "design", {}))
        return dataclasses.replace(
            result, warnings=(*result.warnings, *_extrapolations(at_result), *_coarse_grids(at_result))
        )

    return cast(F, entry)


@in_float64
def _coarse_grids(problem: Problem) -> list[str]:
    """Each grid is refined in turn, and the low end of the margins compared on the same samples."""
    stated, found = problem._stated, []
    if not stated.grids or not stated.formulas:
        return []
    model = problem._model()
    u = np.random.default_rng(0).normal(size=(1024, model.dimension))
    coarse = margins_at(model, u)
    for at, grid in enumerate(stated.grids):
        if math.prod(len(g.points) for g in stated.grids) * _REFINEMENT > MOST_POINTS_TOGETHER // 10:
            continue  # too costly to look, and already fine
        grids = (*stated.grids[:at], grid.refined(_REFINEMENT), *stated.grids[at + 1 :])
        fine = margins_at(problem._model(stated=dataclasses.replace(stated, grids=grids)), u)
        with np.errstate(all="ignore"):
            low, lower, spread = (
                np.quantile(coarse, 0.05, axis=1),
                np.quantile(fine, 0.05, axis=1),
                fine.std(axis=1),
            )
            changed = (low - lower > _NOTABLE_SHIFT * spread) & (lower < 6 * spread)
        for row in np.flatnonzero(changed)[:1]:
            found.append(
                f"A finer grid of {grid.name} would change the answer: between its points, the low end of "
                f"{model.limit_states.names[row]} falls from {low[row]:.4g} to {lower[row]:.4g}. Take a shorter step."
            )
    return found


def _calls(node: Node) -> Iterator[Node]:
    if node.kind == "call":
        yield node
    for operand in node.operands:
        yield from _calls(operand)


@in_float64
def _extrapolations(problem: Problem) -> list[str]:
    stated, ranges = problem._stated, problem._tested_ranges
    texts = [
        f
        for _, f in (*stated.definitions, *stated.formulas, *problem._responses)
        if isinstance(f, Expression)
    ]
    uses = [(call, text) for text in texts for call in _calls(text.tree) if call.value in ranges]
    if not uses:
        return []
    ends = tuple(
        (
            f"{k} {end}",
            dataclasses.replace(
                text, text=f"{end} of argument {k} in {text.text}", tree=Node("call", end, call.operands[:1])
            ),
        )
        for k, (call, text) in enumerate(uses)
        for end in ("min", "max")
    )
    model = problem._model(stated=dataclasses.replace(stated, formulas=ends, system=None))
    values = margins_at(model, np.random.default_rng(0).normal(size=(1024, model.dimension)))
    found = []
    for (call, _), least, most in zip(uses, values[::2], values[1::2], strict=True):
        low, high = ranges[call.value]
        if (share := np.mean((least < low) | (most > high))) > _NOTABLE_SHARE:
            found.append(
                f"{call.value} is an extrapolation at {share:.0%} of samples: its tests ran from {low:g} to {high:g}."
            )
    return list(dict.fromkeys(found))
