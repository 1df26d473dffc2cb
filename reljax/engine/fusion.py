"""Control over where XLA ends one fused loop and starts the next."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def staged(index: Array, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, computed once and stored before anything reads it.

    Left alone, XLA's CPU compiler copies the generator into every loop that reads a draw, at up to
    ten times the cost. It drops `optimization_barrier` too early in JAX 0.10, but cannot fuse across a
    conditional. Sample indices are never negative, which it cannot know.
    """
    if jax.default_backend() != "cpu":
        return function(*args)
    compute = jax.jit(lambda: function(*args))  # so that it is traced once, not twice
    shapes = compute.eval_shape()
    return lax.cond(
        index[0] >= 0, compute, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    )
