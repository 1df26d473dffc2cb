"""Standard normal values to tail probabilities and back.

A probability travels as a pair (below, above) that sums to one, so the smaller keeps all its digits.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

Tails = tuple[Array, Array]

REACH = 37.0  # the largest |u| whose tail probability float64 can hold


def tails_of(u: Array) -> Tails:
    """Φ(u) and Φ(-u)."""
    negative = u < 0
    small = 0.5 * lax.erfc(jnp.minimum(jnp.where(negative, -u, u), REACH) * math.sqrt(0.5))
    return jnp.where(negative, small, 1 - small), jnp.where(negative, 1 - small, small)


def normal_of(below: Array, above: Array) -> Array:
    """The u with Φ(u) = below."""
    negative = below < above
    lower_half = ndtri(jnp.where(negative, below, above))
    return jnp.where(negative, lower_half, -lower_half)


def log_probability(p: Array, complement: Array) -> Array:
    """log p, right even where p has rounded to 1."""
    return jnp.log(p) + jnp.where(p > 0.5, (1 - p) - complement, 0.0) / jnp.maximum(p, 0.5)
