"""Replacing operations inside a traced program, loops and branches included."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

Replace = Callable[[Any], Callable[..., Any] | None]  # from an equation to what should compute it instead


def rewritten(node: Any, replace: Replace) -> Any:
    if isinstance(node, core.Jaxpr):
        return node.replace(eqns=[_rewritten_equation(equation, replace) for equation in node.eqns])
    if isinstance(node, core.ClosedJaxpr):
        return node.replace(jaxpr=rewritten(node.jaxpr, replace))
    if type(node) is tuple:  # the branches of a conditional
        return tuple(rewritten(item, replace) for item in node)
    if isinstance(node, tuple) and type(node).__name__ == "_LinearSolveTuple":
        return type(node)(*(rewritten(item, replace) for item in node))
    return node


def _rewritten_equation(equation: Any, replace: Replace) -> Any:
    function = replace(equation)
    if function is None:
        return equation.replace(
            params={key: rewritten(value, replace) for key, value in equation.params.items()}
        )
    call = jax.make_jaxpr(jax.jit(function))(*(variable.aval for variable in equation.invars)).eqns[0]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def extreme(name: str, values: Any, axis: Any) -> Array:
    """`jnp.min` or `jnp.max` that keeps NaN. XLA's CPU reductions can drop it, and a NaN margin would pass as safe."""
    return jnp.where(jnp.isnan(values).any(axis), jnp.nan, getattr(jnp, name)(values, axis))


def keep_nan(equation: Any) -> Callable[..., Array] | None:
    name = equation.primitive.name
    if name in ("reduce_min", "reduce_max") and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return lambda values: extreme(name[-3:], values, equation.params["axes"])
    return None
