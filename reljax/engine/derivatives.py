"""Gradients, and derivatives through a solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_FORWARD = 64


def value_and_gradient(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Forward mode for few inputs, as it passes a `where` with a NaN branch, and wherever there is a `while` loop."""

    def forward() -> tuple[Array, Array]:
        return jax.vmap(lambda tangent: jax.jvp(function, (x,), (tangent,)), out_axes=(None, 0))(
            jnp.eye(len(x))
        )

    if len(x) <= _MOST_FORWARD:
        return forward()
    try:
        return jax.value_and_grad(function)(x)
    except ValueError:
        return forward()


def hessian(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jacfwd(lambda x: value_and_gradient(function, x)[1])(x)


def at_solution(equations: Callable[[Array], Array], solution: Array) -> Array:
    """`solution`, which solves equations(x) = 0, with derivatives of any order by the implicit function theorem."""

    def solve_linearised(linear: Callable[[Array], Array], change: Array) -> Any:
        return jnp.linalg.solve(jax.jacfwd(linear)(change), change)

    return lax.custom_root(equations, lax.stop_gradient(solution), lambda _, x: x, solve_linearised)


def norm(x: Array) -> Array:
    """The length of a vector, with a zero gradient at zero in place of NaN."""
    square = x @ x
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def choose(condition: Array, first: Any, second: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
