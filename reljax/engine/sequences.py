"""Where samples fall: at random, in a Latin hypercube, or on a scrambled Sobol' sequence.

Each sampler gives the point with any index directly, so nothing is stored. The stratified ones run
REPLICATES independent copies in turn: sample i is point i // REPLICATES of copy i % REPLICATES.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from reljax.engine import draws, philox
from reljax.engine.fusion import staged
from reljax.engine.gaussian import Tails, normal_of
from reljax.engine.vectorise import vectorised

REPLICATES = 32

_OPEN_ENDED_BITS = 12  # with no sample count, a copy is a series of hypercubes of 2**12 points
_LARGEST_HYPERCUBE_BITS = 30
_SOBOL_BITS = 32
_KEYS = 4


class Points(NamedTuple):
    """Samples, by variable: normals for the leading variables, tail probabilities for the rest."""

    normal: Array
    below: Array
    above: Array


class Independent(NamedTuple):
    source: philox.Stream

    def points(self, normals: int, uniforms: int, index: Array) -> Points:
        return Points(
            draws.normals(self.source, normals, index), *draws.uniforms(self.source, uniforms, index)
        )


class LatinHypercube(NamedTuple):
    source: philox.Stream
    keys: ArrayLike
    strata: ArrayLike
    position_bits: ArrayLike

    def points(self, normals: int, uniforms: int, index: Array) -> Points:
        def strata() -> Array:
            position, keys = _position_and_keys(self.keys, index, self.position_bits)
            return _permute(position, jnp.asarray(self.strata), keys)

        return _within_strata(self.source, staged(index, strata), self.strata, normals, index)


class Sobol(NamedTuple):
    source: philox.Stream
    keys: ArrayLike
    reversed_directions: ArrayLike

    def points(self, normals: int, uniforms: int, index: Array) -> Points:
        def unscrambled() -> Array:
            position = (index[::REPLICATES] // REPLICATES).astype(jnp.uint32)
            gray = position ^ (position >> 1)
            directions = jnp.asarray(self.reversed_directions)
            point = jnp.zeros((len(directions), len(gray)), jnp.uint32)
            for bit in range(_SOBOL_BITS):
                point ^= directions[:, bit, None] * ((gray >> bit) & 1)
            return point

        def strata(point: Array) -> Array:
            _, keys = _position_and_keys(self.keys, index, _SOBOL_BITS)
            return _reverse_bits(_scramble(point[:, :, None], keys))

        cells = staged(index, strata, staged(index, unscrambled))
        return _within_strata(self.source, cells, 2.0**_SOBOL_BITS, normals, index)


Sampler = Independent | LatinHypercube | Sobol


def latin_hypercube(seed: int, dimension: int, samples: int | None) -> LatinHypercube:
    bits = _OPEN_ENDED_BITS if samples is None else _LARGEST_HYPERCUBE_BITS
    strata = 1 << bits if samples is None else min(-(-samples // REPLICATES), 1 << bits)
    return LatinHypercube(
        philox.stream(seed, "lhs"), _keys(seed, dimension), np.uint32(strata), np.int64(bits)
    )


def sobol(seed: int, dimension: int) -> Sobol:
    from scipy.stats import qmc

    # SciPy has no public accessor for Joe and Kuo's direction numbers; a test compares our points with its own.
    directions = qmc.Sobol(dimension, scramble=False, bits=_SOBOL_BITS)._sv
    return Sobol(philox.stream(seed, "sobol"), _keys(seed, dimension), _reverse_bits(directions))


def _keys(seed: int, dimension: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(
        1 << 32, size=(_KEYS, dimension, 1, REPLICATES), dtype=np.uint32
    )


def _position_and_keys(keys: ArrayLike, index: Array, bits: ArrayLike) -> tuple[Array, list[Array]]:
    """A point's place in its design, and that design's keys. A new design starts every 2**bits points."""
    position = index[::REPLICATES, None] // REPLICATES
    design = position >> bits
    shift = design.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    return (position - (design << bits)).astype(jnp.uint32), [_hash(key + shift) for key in jnp.asarray(keys)]


def _hash(x: Array) -> Array:
    """MurmurHash3's finaliser, a bijection."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _permute(position: Array, count: Array, keys: list[Array]) -> Array:
    """A keyed permutation of range(count).

    Multiplying by an odd number and folding the bits permutes the largest power-of-two range that fits.
    Reversing the order between passes brings in the rest. The last rotation makes every stratum equally
    likely whatever the passes did, so the estimate is unbiased.
    """
    bits = 31 - lax.clz(count)
    mask = (np.uint32(1) << bits) - 1
    fold = jnp.maximum(bits // 2, 1)
    x = position
    for key in keys:
        mixed = ((x ^ key) * ((key >> 7) | 1)) & mask
        mixed = ((mixed ^ (mixed >> fold)) * np.uint32(0x2C1B3C6D) + (key >> 15)) & mask
        x = count - 1 - jnp.where(x <= mask, mixed ^ (mixed >> fold), x)
    turn = (_hash(keys[0] + keys[1]).astype(jnp.uint64) * count.astype(jnp.uint64)) >> np.uint64(32)
    x += turn.astype(jnp.uint32)
    return jnp.where(x >= count, x - count, x)


def _scramble(x: Array, keys: list[Array]) -> Array:
    """Owen's nested scrambling by a hash (Laine and Karras 2011), on reversed bits.

    Sums and products carry upward only, so each digit is flipped by the digits before it alone.
    """
    for key in keys[:-1]:
        x = (x + key) * ((key >> 16) | 1)
        x ^= x * np.uint32(0x9E3779B6)
    return x ^ keys[-1]


def _reverse_bits(x: Any) -> Any:
    for shift, pattern in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        x = ((x >> shift) & pattern) | ((x & pattern) << shift)
    return x


def _within_strata(
    source: philox.Stream, cells: Array, count: ArrayLike, normals: int, index: Array
) -> Points:
    """A uniformly random point in each of `count` equal cells of the unit interval."""
    cell = cells.reshape(len(cells), -1)
    count = jnp.asarray(count, jnp.float64)
    inside = draws.uniforms(source, len(cell), index)

    def tails(rows: slice) -> Tails:
        before = cell[rows].astype(jnp.float64)
        return (before + inside[0][rows]) * (1 / count), (count - 1 - before + inside[1][rows]) * (1 / count)

    normal = staged(index, vectorised(lambda: normal_of(*tails(slice(normals)))))
    return Points(normal, *tails(slice(normals, None)))
