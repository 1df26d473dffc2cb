"""The two searches in standard normal space, as pure functions of a margin and a start.

Each pass of a loop evaluates the margin and its gradient once, at a trial point that is then accepted or
shortened. So the limit state is compiled once, and lanes of a `vmap` waste little on each other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax.engine.derivatives import choose, norm, value_and_gradient
from reljax.reliability.first_order.curvature_memory import Memory, empty_memory

Margin = Callable[[Array], Array]

TOLERANCE = 1e-6
_SHORTEST_STEP = 1e-9
_PENALTY = 10.0


class Found(NamedTuple):
    """The end of one search or of several, in JAX or NumPy arrays."""

    u: Any
    g: Any
    gradient: Any
    converged: Any
    calls: Any

    @property
    def alpha(self) -> Any:
        """The unit vector towards failure."""
        return -self.gradient / (self.gradient**2).sum(-1, keepdims=True) ** 0.5

    @property
    def beta(self) -> Any:
        """Negative where the origin fails."""
        return (self.alpha * self.u).sum(-1)


class _State(NamedTuple):
    at: Found
    direction: Array
    length: Array
    multiplier: Array
    memory: Memory


def _iterate(
    margin: Margin,
    start: Array,
    most_calls: Array | int,
    trial: Callable,
    advance: Callable,
    differentiate: Callable = value_and_gradient,
) -> Found:
    """`trial(state)` is the next point to try. `advance(state, point)` says whether to take it, and the state then."""
    nowhere = Found(start, jnp.array(jnp.nan), jnp.zeros_like(start), jnp.array(False), jnp.array(0))
    first = _State(nowhere, jnp.zeros_like(start), jnp.array(1.0), jnp.array(0.0), empty_memory(len(start)))

    def step(state: _State) -> _State:
        u = trial(state)
        g, gradient = differentiate(margin, u)
        point = Found(u, g, gradient, state.at.converged, state.at.calls + 1)
        slope, is_first = norm(point.gradient), state.at.calls == 0
        better, moved = advance(state, point)
        usable = jnp.isfinite(point.g) & jnp.isfinite(slope) & (slope > 0)
        length = jnp.where(is_first, 0.0, 0.3 * state.length)
        shortened = state._replace(
            at=choose(is_first, point, state.at._replace(calls=point.calls)), length=length
        )
        return choose(usable & (better | is_first), moved, shortened)

    def searching(state: _State) -> Array:
        return ~state.at.converged & (state.at.calls < most_calls) & (state.length > _SHORTEST_STEP)

    return lax.while_loop(searching, step, first).at


def hlrf(
    margin: Margin,
    start: Array,
    most_calls: Array | int,
    line_search: bool = True,
    differentiate: Callable = value_and_gradient,
    tolerance: float = TOLERANCE,
) -> Found:
    """The point of g = 0 nearest the origin (Hasofer and Lind; Rackwitz and Fiessler).

    The plain step goes to the nearest point of the tangent plane: u' = ((∇g·u - g)/|∇g|²) ∇g. With the line
    search, a step must lower an augmented Lagrangian, and takes in the curvature seen so far.
    """

    def advance(state: _State, point: Found) -> tuple[Array, _State]:
        old, u, slope = state.at, point.u, norm(point.gradient)
        memory, better = state.memory, jnp.array(True)
        if line_search:
            was, now = old.g / norm(old.gradient), point.g / norm(old.gradient)  # distances, so units cancel
            gain = 0.5 * (u - old.u) @ (u + old.u) + (now - was) * (
                state.multiplier + 0.5 * _PENALTY * (now + was)
            )
            better = gain < 1e-13 * (1 + u @ u)
            change = u - old.u + state.multiplier * (point.gradient - old.gradient) / norm(old.gradient)
            # Far from the surface the multiplier is a guess, and so is any curvature that it implies.
            memory = choose(jnp.abs(was) < 0.5, memory.remember(u - old.u, change), memory.forget())
        normal, distance = point.gradient / slope, point.g / slope
        solved_u, solved_normal = memory.solve(jnp.stack([u, normal])) if line_search else (u, normal)
        multiplier = (distance - normal @ solved_u) / (normal @ solved_normal)
        direction = -solved_u - multiplier * solved_normal
        size = jnp.maximum(norm(u), 1.0)
        converged = (jnp.abs(distance) < tolerance) & (norm(u - (normal @ u) * normal) < tolerance * size)
        length = jnp.minimum(1.0, (6 + size) / norm(direction)) if line_search else jnp.array(1.0)
        return better, _State(
            point._replace(converged=converged),
            length * direction,
            jnp.array(1.0),
            length * multiplier,
            memory,
        )

    return _iterate(
        margin,
        start,
        most_calls,
        lambda state: state.at.u + state.length * state.direction,
        advance,
        differentiate,
    )


def worst_on_sphere(
    margin: Margin, start: Array, beta: Array, most_calls: Array | int, safeguarded: bool = True
) -> Found:
    """The least g at |u| = β, by the modified HL-RF step u' = -β ∇g/|∇g| (Jung and Lee 2000, eqs. 13 to 15).

    That step cycles on a concave margin. Safeguarded, it is shortened along the sphere until g falls, and
    takes in the curvature seen so far. For β < 0 it finds the greatest g.
    """
    radius, sign = jnp.maximum(jnp.abs(beta), 1e-12), jnp.where(beta < 0, -1.0, 1.0)

    def onto_sphere(u: Array) -> Array:
        return u * (radius / norm(u))

    def downhill(point: Found) -> Array:
        return -sign * point.gradient / norm(point.gradient)

    def along_sphere(vector: Array, u: Array) -> Array:
        return vector - u * (vector @ u) / radius**2

    def advance(state: _State, point: Found) -> tuple[Array, _State]:
        old, u = state.at, point.u
        across = along_sphere(downhill(point), u)
        target, memory, better = radius * downhill(point), state.memory, jnp.array(True)
        if safeguarded:
            change = -radius * (across - along_sphere(downhill(old), old.u))
            memory = memory.remember(u - old.u, change)
            informed = onto_sphere(u + along_sphere(memory.solve(radius * across), u))
            target = jnp.where(memory.weights[0] > 0, informed, target)
            expected = 1e-4 * jnp.minimum(sign * old.gradient @ (u - old.u), 0.0)
            better = sign * (point.g - old.g) < expected + 1e-13 * (
                jnp.abs(old.g) + radius * norm(old.gradient)
            )
        converged = (norm(across) < TOLERANCE) | (beta == 0)
        return better, _State(
            point._replace(converged=converged), target - u, jnp.array(1.0), state.multiplier, memory
        )

    def trial(state: _State) -> Array:
        return onto_sphere(state.at.u + state.length * state.direction)

    return _iterate(margin, start, most_calls, trial, advance)


def starting_points(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """One start beside the origin, which breaks ties and leaves saddles, then opposite pairs farther out."""
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count // 2 + 1, dimension))
    if dimension == 2:  # evenly around the circle, in an order that spreads any prefix
        angles = rng.uniform(0, np.pi) + np.pi * (np.sqrt(5) - 1) / 2 * np.arange(len(directions))
        directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.resize([3.0, 5.0, 1.5, 7.0], len(directions) - 1)[:, None] * (max(dimension, 4) / 4) ** 0.25
    pairs = np.stack([radii * directions[1:], -radii * directions[1:]], axis=1).reshape(-1, dimension)
    return np.concatenate([0.01 * directions[:1], pairs])[:count]
