"""Swap the slow elementary functions of a traced program for those in `elementary`.

Distributions and limit states are written in ordinary `jax.numpy`; only sampling kernels pass through here.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from reljax.engine import devices, elementary
from reljax.engine.rewriting import rewritten

T = TypeVar("T")

_REPLACEMENTS: dict[str, Callable[..., jax.Array]] = {
    "exp": elementary.exp,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "expm1": elementary.expm1,
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": elementary.tan,
    "pow": elementary.power,
}
_LAPACK = ("lu", "triangular_solve", "cholesky", "eigh", "eig", "svd", "qr", "geqrf", "householder_product")
_FEWEST_VALUES = 32  # smaller arrays hold parameters, not samples


def vectorised(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with the same values to rounding, for use under `jit` and never under `grad`."""
    if not devices.on_cpu():
        return function

    def faster(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(rewritten(closed, _replacement))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return faster


def _replacement(equation: Any) -> Callable[..., jax.Array] | None:
    name = equation.primitive.name
    if name in _LAPACK and equation.invars[0].aval.ndim > 2:
        return functools.partial(_one_matrix_at_a_time, equation)
    if name not in _REPLACEMENTS:
        return None
    result = equation.outvars[0].aval
    if result.size < _FEWEST_VALUES or not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    if name in ("exp", "log") and result.dtype == jnp.float32:  # XLA vectorises these itself
        return None
    return _in_precision(name, result.dtype)


def _one_matrix_at_a_time(equation: Any, *stacks: jax.Array) -> Any:
    """jaxlib spreads a batch of factorisations over its thread pool and waits. Two such waits at once deadlock it."""
    if stacks[0].ndim == 2:
        return equation.primitive.bind(*stacks, **equation.params)
    return jax.lax.map(lambda matrices: _one_matrix_at_a_time(equation, *matrices), stacks)


@functools.cache
def _in_precision(name: str, dtype: Any) -> Callable[..., jax.Array]:
    return lambda *args: _REPLACEMENTS[name](*(arg.astype(jnp.float64) for arg in args)).astype(dtype)
