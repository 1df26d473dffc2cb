"""A warning where a fitted function, such as an S-N curve, is used outside its data."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from reljax.engine.precision import in_float64
from reljax.expressions.parser import Expression, Node
from reljax.model.problem import Problem
from reljax.reliability.failures import margins_at

F = TypeVar("F", bound=Callable[..., Any])

_NOTABLE_SHARE = 0.01


def warns_of_extrapolation(method: F) -> F:
    @functools.wraps(method)
    def entry(problem: Problem, **keywords: Any) -> Any:
        result = method(problem, **keywords)
        if result.status == "traced" or problem._external or not problem._tested_ranges:
            return result
        at_result = problem.with_values(getattr(result, "design", {}))
        return dataclasses.replace(result, warnings=(*result.warnings, *_warnings(at_result)))

    return cast(F, entry)


def _calls(node: Node) -> Iterator[Node]:
    if node.kind == "call":
        yield node
    for operand in node.operands:
        yield from _calls(operand)


@in_float64
def _warnings(problem: Problem) -> list[str]:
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
