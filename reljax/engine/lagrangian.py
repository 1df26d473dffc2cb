"""One compiled round of the solver: an augmented Lagrangian minimised on a box, by steps from optax."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from reljax.engine.derivatives import choose

_LBFGS = optax.chain(optax.scale_by_lbfgs(memory_size=8), optax.scale(-1.0))


class Program(Protocol):
    """A pytree. `state` holds the solutions of inner problems, which `outputs` takes as fixed."""

    def update(self, x: Array, state: Any) -> tuple[Any, Array]:
        """The state at x, started from an earlier one, and the calls that it took."""

    def outputs(self, x: Array, betas: Array, state: Any) -> tuple[Array, Array]:
        """Objectives and constraints."""

    @property
    def betas(self) -> Array: ...


class Round(NamedTuple):
    """What is fixed while the augmented Lagrangian is minimised. Multipliers are in scaled units."""

    lower: Any
    upper: Any
    objective_origin: Any
    objective_scale: Any
    scales: Any
    weights: Any
    multipliers: Any
    penalty: Any
    tolerance: Any
    most_steps: Any
    damping: Any


class Point(NamedTuple):
    """One evaluation. `weights` and `multipliers` are the updated ones."""

    x: Any
    state: Any
    objectives: Any
    constraints: Any
    weights: Any
    multipliers: Any
    merit: Any
    gradient: Any  # zero where a bound holds x back
    beta_gradient: Any


def _evaluate(program: Program, fixed: Round, x: Array, state: Any) -> Point:
    def merit(x: Array, betas: Array) -> tuple[Array, tuple[Array, ...]]:
        objectives, constraints = program.outputs(x, betas, state)
        f, c = (objectives - fixed.objective_origin) / fixed.objective_scale, constraints / fixed.scales
        # The same augmentation applied to "b >= each objective", with b eliminated, is a projection.
        weights = fixed.weights
        if len(f) > 1:
            weights = optax.projections.projection_simplex(
                lax.stop_gradient(weights + fixed.penalty * (f - f.max()))
            )
        multipliers = jnp.maximum(fixed.multipliers - fixed.penalty * c, 0.0)
        distance = jnp.sum((weights - fixed.weights) ** 2)
        value = weights @ f + (jnp.sum(multipliers**2 - fixed.multipliers**2) - distance) / (
            2 * fixed.penalty
        )
        return value, (objectives, constraints, weights, multipliers)

    (value, parts), (gradient, by_beta) = jax.value_and_grad(merit, (0, 1), has_aux=True)(x, program.betas)
    objectives, constraints, weights, multipliers = parts
    held = ((x <= fixed.lower) & (gradient > 0)) | ((x >= fixed.upper) & (gradient < 0))
    return Point(
        x,
        state,
        objectives,
        constraints,
        weights,
        multipliers,
        value,
        jnp.where(held, 0.0, gradient),
        by_beta * fixed.objective_scale,
    )


class _Descent(NamedTuple):
    point: Point
    memory: Any
    direction: Array
    length: Array
    steps: Array
    calls: Array


def _descend(program: Program, optimizer: Any, fixed: Round, x: Array, state: Any) -> _Descent:
    """With no optimiser given, L-BFGS with backtracking. A given one takes its own steps, shortened only by NaN."""
    transform = optax.with_extra_args_support(optimizer or _LBFGS)
    fresh = transform.init(x)

    def step(now: _Descent) -> _Descent:
        old, first = now.point, now.steps == 0
        x = jnp.clip(old.x + now.length * now.direction, fixed.lower, fixed.upper)
        state, calls = program.update(x, old.state)
        point = _evaluate(program, fixed, x, state)
        accept = jnp.isfinite(point.merit) & jnp.isfinite(point.gradient).all()
        memory, slope = now.memory, old.gradient @ (x - old.x)
        if optimizer is None:
            lower = point.merit <= old.merit + 1e-4 * jnp.minimum(slope, 0.0)
            # Near the optimum the merit's change drowns in the inner searches' rounding; the gradient's does not.
            flatter = (point.merit < old.merit + 1e-10) & (
                point.gradient @ point.gradient < old.gradient @ old.gradient
            )
            accept &= first | lower | flatter
            same_face = jnp.all((point.gradient == 0) == (old.gradient == 0))
            memory = choose(same_face & ((point.gradient - old.gradient) @ (x - old.x) > 0), memory, fresh)
        direction, memory = transform.update(
            point.gradient,
            memory,
            x,
            value=point.merit,
            grad=point.gradient,
            value_fn=lambda x: _evaluate(program, fixed, jnp.clip(x, fixed.lower, fixed.upper), state).merit,
        )
        if optimizer is None:
            blocked = (
                (point.gradient == 0)
                | ((x <= fixed.lower) & (direction < 0))
                | ((x >= fixed.upper) & (direction > 0))
            )
            direction = jnp.where(blocked, 0.0, direction)
            direction = jnp.where(direction @ point.gradient < 0, direction, -point.gradient)
        length = jnp.minimum(1.0 if optimizer is None else fixed.damping, 0.3 / jnp.abs(direction).max())
        shrink = jnp.clip(jnp.nan_to_num(-0.5 * slope / (point.merit - old.merit - slope), nan=0.2), 0.1, 0.5)
        kept = now._replace(
            point=choose(first, point, old), length=jnp.where(first, 0.0, shrink * now.length)
        )
        moved = choose(accept, _Descent(point, memory, direction, length, now.steps, now.calls), kept)
        return moved._replace(steps=now.steps + 1, calls=now.calls + calls)

    def going(now: _Descent) -> Array:
        open_ended = (jnp.abs(now.point.gradient).max() > fixed.tolerance) & (now.length > 1e-9)
        return (now.steps == 0) | (open_ended & (now.steps < fixed.most_steps))

    objectives, constraints, zero = jnp.zeros_like(fixed.weights), jnp.zeros_like(fixed.scales), jnp.zeros(())
    blank = Point(x, state, objectives, constraints, objectives, constraints, zero, 0 * x, 0 * program.betas)
    return lax.while_loop(going, step, _Descent(blank, fresh, 0 * x, zero, jnp.array(0), jnp.array(0)))


def run_round(program: Program, optimizer: Any, fixed: Round, x: Array, state: Any) -> tuple[Point, Array]:
    end = jax.vmap(functools.partial(_descend, program, optimizer))(fixed, x, state)
    return end.point, end.calls


def outputs_near(program: Program, x: Array, state: Any) -> tuple[Array, Array]:
    """x is (starts, probes, variables)."""
    return jax.vmap(jax.vmap(lambda x, state: program.outputs(x, program.betas, state), (0, None)))(x, state)
