"""Normal and uniform draws from Philox words, laid out as (variables, samples)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax.engine import philox
from reljax.engine.elementary import polynomial
from reljax.engine.fusion import staged
from reljax.engine.gaussian import Tails

_FIRST_UNIFORM_ROW = 1 << 15  # normals take the rows below
_QUARTER_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6)]
_SIGN = np.uint32(1 << 31)
_ONE_BITS = np.uint64(0x3FF << 52)


def normals(source: philox.Stream, count: int, index: Array) -> Array:
    """Independent standard normals in float32. They reach 7.5σ."""
    pairs = (count + 1) // 2
    words = staged(index, lambda: philox.words(source, range(pairs), index))
    packed = staged(index, box_muller, words)
    return unpack(packed)[:count]


def box_muller(word: Array) -> Array:
    """Two float32 normals packed in one word, because a fused loop has one output.

    The word gives 40 bits to the radius, 22 to an angle in the first quadrant, and 2 to the signs.
    """
    low, high = word.astype(jnp.uint32), (word >> np.uint64(32)).astype(jnp.uint32)
    uniform = _as_float(low >> 1) * 2.0**-31 + _as_float(((high & 0x1FF) << 1) | 1) * 2.0**-41
    radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(uniform, 1 - 2.0**-24)))
    angle = ((high >> 8) & 0x7FFFFF) | 1

    def leg(steps: Array, sign: Array) -> Array:
        turn = _as_float(steps) * 2.0**-23
        size = radius * (turn * polynomial(turn * turn, _QUARTER_SINE))
        return (lax.bitcast_convert_type(size, jnp.uint32) | sign).astype(jnp.uint64)

    return leg(angle, high & _SIGN) | (leg((1 << 23) - angle, low << 31) << np.uint64(32))


def unpack(packed: Array) -> Array:
    """Each row of packed pairs as two rows of float32."""
    halves = packed[:, None, :] >> (jnp.arange(2, dtype=jnp.uint64) * np.uint64(32))[:, None]
    values = lax.bitcast_convert_type(halves.astype(jnp.uint32), jnp.float32)
    return values.reshape(2 * packed.shape[0], packed.shape[1])


def _as_float(bits: Array) -> Array:
    return bits.astype(jnp.int32).astype(jnp.float32)  # AVX2 converts signed integers only


def uniforms(source: philox.Stream, count: int, index: Array) -> Tails:
    """Independent uniforms with their complements, in float64. They reach 8.2σ."""
    rows = range(_FIRST_UNIFORM_ROW, _FIRST_UNIFORM_ROW + count)
    return uniform_of(staged(index, lambda: philox.words(source, rows, index)))


def uniform_of(word: Array) -> Tails:
    fraction = lax.bitcast_convert_type((word >> np.uint64(12)) | _ONE_BITS, jnp.float64) - 1
    small = jnp.maximum(0.5 * fraction, 2.0**-54)
    upper = (word & np.uint64(1)) == 1
    return jnp.where(upper, 1 - small, small), jnp.where(upper, small, 1 - small)
