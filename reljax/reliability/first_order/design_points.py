"""Every significant design point of a margin, from many starts at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from reljax.engine.compiling import compile_quickly
from reljax.engine.derivatives import at_solution, value_and_gradient
from reljax.engine.record import Record
from reljax.model.standard import Model
from reljax.reliability.first_order.searches import Found, hlrf, starting_points

STARTS = 32
MOST_CALLS = 200
SYSTEM = -1  # the row of the system's margin

_LEAST_SHARE = 1e-3  # of the nearest point's probability, for another to matter
_PROBES = 4096


def search_from(
    model: Model, row: Array, starts: Array, most_calls: Array, line_search: bool
) -> tuple[Found, Array]:
    """Each search's end, and whether it is a design point: converged, and facing the origin."""
    rows = jnp.broadcast_to(row, len(starts))
    found = jax.vmap(
        lambda row, start: hlrf(functools.partial(model.margin, row), start, most_calls, line_search)
    )(rows, starts)
    origin = jax.vmap(model.margin, (0, None))(rows, jnp.zeros(model.dimension))
    behind = jnp.where(origin > 0, found.beta < -1e-6, found.beta > 1e-6) & ~jnp.isnan(origin)
    return found, found.converged & ~behind


@jax.jit
def _margins_at(model: Model, row: Array, points: Array) -> Array:
    return jax.vmap(functools.partial(model.margin, row))(points)


def pick(found: Found, which: Any) -> Found:
    return Found(*(field[which] for field in found))


def join(*parts: Found) -> Found:
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def distinct(points: Found) -> Found:
    """Nearest first, without repeats or points too far to matter."""
    points = pick(points, np.argsort(np.abs(points.beta), kind="stable"))
    log_tail = special.log_ndtr(-np.abs(points.beta))
    kept: list[int] = []
    for i in np.flatnonzero(log_tail >= log_tail[:1] + np.log(_LEAST_SHARE)):
        if np.all(np.linalg.norm(points.u[kept] - points.u[i], axis=1) > 0.1):
            kept.append(int(i))
    return pick(points, np.array(kept, int))


def stalled_nearer(points: Found, ends: Found) -> bool:
    """Whether a search stalled with failure in sight nearer than any design point, as it does at a corner or a jump."""
    with np.errstate(all="ignore"):
        gap = np.abs(ends.g) / np.linalg.norm(ends.gradient, axis=1)
        nearer = np.linalg.norm(ends.u, axis=1) + gap < np.abs(points.beta).min(initial=np.inf) - 0.05
    return bool(np.any(nearer & ~ends.converged))


def search(
    model: Model,
    row: Any,
    starts: np.ndarray,
    record: Record,
    most_calls: int = MOST_CALLS,
    line_search: bool = True,
) -> tuple[Found, Found]:
    """The design points that these starts lead to, and every search's end."""
    found, valid = jax.device_get(
        compile_quickly(search_from, 4)(
            model, np.resize(row, len(starts)), starts, np.int64(most_calls), line_search
        )
    )
    record.calls += int(found.calls.sum()) + 1
    return distinct(pick(found, valid)), found


def find_design_points(
    model: Model,
    row: int,
    record: Record,
    starts: int = STARTS,
    most_calls: int = MOST_CALLS,
    line_search: bool = True,
) -> tuple[Found, Found]:
    """As `search`. Where the margin is flat at the usual starts, wide random probes look for a slope first."""
    first = starting_points(starts, model.dimension, record.seed or 0)
    whole, model = model, model.branched() if row == SYSTEM and starts > 1 else model
    points, ends = search(model, row, first, record, most_calls, line_search)
    if model.limit_states is not whole.limit_states:
        # A branch of a `min` that is never the least on the way is found only by following it alone.
        rows = np.arange(starts) // 2 % len(model.limit_states.names)
        alone = search(model, rows, first, record, most_calls, line_search)[1]
        more, more_ends = search(model, row, np.nan_to_num(alone.u), record, most_calls, line_search)
        points, ends = (
            distinct(join(points, more)),
            join(ends, more_ends, *[alone] * bool(np.all(points.beta > 0))),
        )
    if len(points.u) or starts == 1 or np.all(np.any(ends.gradient != 0, axis=1)):
        return points, ends
    rng = np.random.default_rng(record.seed or 0)
    probes = rng.normal(size=(_PROBES, model.dimension)) * rng.uniform(1, 6, (_PROBES, 1))
    probes[0] = 0
    g = np.asarray(_margins_at(model, np.int64(row), probes))
    record.calls += _PROBES
    rank = np.where(np.isfinite(g) & (g != g[0]), np.linalg.norm(probes, axis=1), np.inf)
    points, more = search(
        model, row, probes[np.resize(np.argsort(rank), starts)], record, most_calls, line_search
    )
    return points, join(ends, more)


@functools.partial(jax.jit, static_argnames="line_search")
def nearest_point(model: Model, row: Array, starts: Array, most_calls: Array, line_search: bool) -> Found:
    """The nearest design point as a differentiable function of the model. NaN where no search converged."""
    found, valid = search_from(lax.stop_gradient(model), row, starts, most_calls, line_search)
    best = pick(found, jnp.argmin(jnp.where(valid, jnp.abs(found.beta), jnp.inf)))
    margin, slope = functools.partial(model.margin, row), jnp.linalg.norm(best.gradient)

    def stationary(x: Array) -> Array:
        g, gradient = value_and_gradient(margin, x[:-1])
        return jnp.append(x[:-1] + x[-1] * gradient / slope, g / slope)

    u = at_solution(stationary, jnp.append(best.u, best.beta))[:-1] * jnp.where(valid.any(), 1.0, jnp.nan)
    return Found(u, *value_and_gradient(margin, u), valid.any(), found.calls.sum())
