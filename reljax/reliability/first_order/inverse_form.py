"""Inverse FORM: the worst margin at a given reliability index."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax import options
from reljax.engine.derivatives import at_solution, value_and_gradient
from reljax.engine.precision import is_traced
from reljax.engine.record import Record
from reljax.errors import InputError, located
from reljax.model.numbers import number
from reljax.model.problem import Problem
from reljax.model.standard import Model
from reljax.reliability.charts.limit_state import design_point_marks, limit_state_chart
from reljax.reliability.entry import entry_point
from reljax.reliability.first_order import geometry
from reljax.reliability.first_order.design_points import MOST_CALLS, STARTS, pick
from reljax.reliability.first_order.form import only_row, read_search, rows_of
from reljax.reliability.first_order.searches import Found, starting_points, worst_on_sphere
from reljax.results.first_order import InverseFormResult


@functools.partial(jax.jit, static_argnames="safeguarded")
def _worst_point(
    model: Model, row: Array, beta: Array, starts: Array, most_calls: Array, safeguarded: bool
) -> Found:
    frozen, margin = (
        functools.partial(lax.stop_gradient(model).margin, row),
        functools.partial(model.margin, row),
    )
    found = jax.vmap(
        lambda start: worst_on_sphere(frozen, start, lax.stop_gradient(beta), most_calls, safeguarded)
    )(starts)
    # The worst point seen counts, converged or not; a converged one wins a near tie.
    slopes = jnp.nan_to_num(jnp.linalg.norm(found.gradient, axis=1))
    rank = jnp.where(beta < 0, -found.g, found.g) - 1e-8 * slopes * found.converged
    best = pick(found, jnp.argmin(jnp.where(jnp.isnan(rank), -jnp.inf, rank)))
    slope = jnp.linalg.norm(best.gradient)

    def stationary(x: Array) -> Array:
        return jnp.append(
            x[:-1] + x[-1] * value_and_gradient(margin, x[:-1])[1] / slope, x[:-1] @ x[:-1] - beta**2
        )

    u = at_solution(stationary, jnp.append(best.u, best.beta))[:-1]
    return Found(u, *value_and_gradient(margin, u), best.converged, found.calls.sum())


@entry_point
def inverse_form(
    problem: Problem,
    *,
    beta: float,
    limit_state: str | None = None,
    line_search: bool = True,
    starts: int = STARTS,
    max_calls: int = MOST_CALLS,
    seed: int = 0,
) -> InverseFormResult:
    """The least margin at distance `beta` from the origin of standard normal space.

    To first order it is the margin's quantile at Φ(-β), so the target is met where it is not negative.
    `line_search=False` takes the modified HL-RF step as published. The other options are those of `form`,
    and it works under JAX transformations in the same way.
    """
    record, search = (
        Record("inverse-form", options.seed_of(seed)),
        read_search(starts, max_calls, line_search),
    )
    model = problem._model()
    row = only_row(rows_of(model, limit_state), "inverse FORM")
    with located("beta"):
        target = number(beta)
        if target.ndim:
            raise InputError("expected one number.")
    points = starting_points(search.starts, model.dimension, record.seed or 0)
    point = _worst_point(
        model, np.int64(row), target, points, np.int64(search.most_calls), search.line_search
    )
    values: dict[str, Any]
    if is_traced(point):
        record.status = "traced"
        values = {
            "margin": point.g * jnp.where(point.converged, 1.0, math.nan),
            "beta": target,
            "calls": point.calls,
        }
    else:
        point = jax.device_get(point)
        values = {"margin": float(point.g), "beta": float(target), "calls": int(point.calls)}
        if not point.converged:
            record.flag(
                "not_converged",
                "The search did not converge at the worst point seen. Look for a corner, a jump or NaN there.",
            )
        elif point.beta * target < 0:
            record.flag(
                "check_disagrees",
                "The margin is worse inside the sphere than on it, so this is no quantile. Use sampling.",
            )
        record.sketches.append(
            functools.partial(limit_state_chart, model, [design_point_marks(point.u[None])], row)
        )
    with np.errstate(all="ignore"):
        described = geometry.design_point(model, point)
    return InverseFormResult(
        **values, **record.fields(), design_point=described.x, u=described.u, importance=described.importance
    )
