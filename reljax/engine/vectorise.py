"""Swap the slow elementary functions of a traced program for those in `elementary`.

Distributions and limit states are written in ordinary `jax.numpy`; only sampling kernels pass through here.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from reljax.engine import elementary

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
_FEWEST_VALUES = 32  # smaller arrays hold parameters, not samples


def vectorised(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with the same values to rounding, for use under `jit` and never under `grad`."""
    if jax.default_backend() != "cpu":
        return function

    def rewritten(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(_rewrite(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return rewritten


def _rewrite(node: Any) -> Any:
    if isinstance(node, core.Jaxpr):
        return node.replace(eqns=[_rewrite_equation(equation) for equation in node.eqns])
    if isinstance(node, core.ClosedJaxpr):
        return node.replace(jaxpr=_rewrite(node.jaxpr))
    if type(node) is tuple:  # the branches of a conditional
        return tuple(_rewrite(item) for item in node)
    return node


def _rewrite_equation(equation: Any) -> Any:
    name = equation.primitive.name
    if name not in _REPLACEMENTS:
        return equation.replace(params={key: _rewrite(value) for key, value in equation.params.items()})
    result = equation.outvars[0].aval
    if result.size < _FEWEST_VALUES or not jnp.issubdtype(result.dtype, jnp.floating):
        return equation
    if name in ("exp", "log") and result.dtype == jnp.float32:  # XLA vectorises these itself
        return equation
    call = _call_of(name, tuple(variable.aval for variable in equation.invars), result.dtype)
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@functools.lru_cache(maxsize=256)
def _call_of(name: str, operands: tuple[Any, ...], dtype: Any) -> Any:
    """One equation that calls the replacement on operands of these types."""

    def replacement(*args: jax.Array) -> jax.Array:
        return _REPLACEMENTS[name](*(arg.astype(jnp.float64) for arg in args)).astype(dtype)

    return jax.make_jaxpr(jax.jit(replacement))(*operands).eqns[0]
