"""What every method of a Problem does around its own work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from reljax.engine import cluster, devices
from reljax.engine.precision import in_float64
from reljax.errors import InputError, shorten
from reljax.model.description import describe, setting
from reljax.model.problem import Problem
from reljax.reliability.afterchecks import warnings_about
from reljax.reliability.charts.envelope import envelopes
from reljax.report.charts import Chart
from reljax.results.exhibits import Exhibits, Sketch
from reljax.results.result import Interrupted, Result

F = TypeVar("F", bound=Callable[..., Any])


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {shorten(problem)}. Build one, or read a file with reljax.load."
        )
    return problem


def entry_point(method: F) -> F:
    """Runs it in float64. Its result gets the title, the warnings about the problem, and what a report needs."""

    @functools.wraps(method)
    def entry(problem: Problem, **options: Any) -> Result:
        try:
            result = method(checked_problem(problem), **options)
        except Interrupted as interruption:
            raise Interrupted(_completed(interruption.result, problem, problem, options)) from None
        if result.status == "traced":
            return dataclasses.replace(result, title=problem.title)
        final = problem.with_values(result.design) if hasattr(result, "design") else problem
        result = _completed(result, problem, final, options)
        return dataclasses.replace(
            result, warnings=tuple(dict.fromkeys([*result.warnings, *warnings_about(final)]))
        )

    return cast(F, in_float64(entry))


def _completed(result: Result, problem: Problem, final: Problem, options: dict[str, Any]) -> Result:
    local = devices.local()
    hardware = f"{len(local)} × {local[0].device_kind}" + f", in each of {cluster.size()} processes" * (
        cluster.size() > 1
    )
    given = [
        (key, setting(value)) for key, value in options.items() if key not in ("method", "seed", "progress")
    ]
    sketches = [
        _alone(sketch) for sketch in (*result._exhibits.sketches, functools.partial(envelopes, final))
    ]
    exhibits = Exhibits(sketches, functools.partial(describe, problem), [*given, ("Devices", hardware)])
    return dataclasses.replace(result, title=problem.title, _exhibits=exhibits)


def _alone(sketch: Sketch) -> Sketch:
    """One process of a cluster may ask for a plot, so its samples must not be shared out."""
    if isinstance(sketch, Chart):
        return sketch

    @in_float64
    def charts() -> list[Chart]:
        with jax.default_device(devices.local()[0]):
            return sketch()

    return charts
