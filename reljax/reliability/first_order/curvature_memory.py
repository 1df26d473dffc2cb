"""What a search has learnt of the surface's curvature from its last few steps.

HL-RF takes the Hessian of the Lagrangian to be the identity, and so crawls or oscillates on a curved
surface. This is the limited-memory BFGS correction to that identity (Nocedal 1980).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from reljax.engine.derivatives import choose

_LENGTH = 3


class Memory(NamedTuple):
    """Newest first. An empty slot has a weight of zero."""

    steps: Array
    changes: Array
    weights: Array

    def remember(self, step: Array, change: Array) -> "Memory":
        """Only positive curvature is kept, so that a search is never drawn to a saddle."""
        curvature = step @ change
        usable = (curvature > 1e-3 * (step @ step)) & (curvature < 1e4 * (step @ step))
        pushed = [
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((step, change, 1 / curvature), self, strict=True)
        ]
        return choose(usable, Memory(*pushed), self.forget())

    def forget(self) -> "Memory":
        return Memory(*map(jnp.zeros_like, self))

    def solve(self, vector: Array) -> Array:
        """The inverse Hessian times a vector, or each row of several."""
        shares = []
        for step, change, weight in zip(*self, strict=True):
            shares.append(weight * jnp.sum(step * vector, -1, keepdims=True))
            vector = vector - shares[-1] * change
        for step, change, weight, share in reversed(list(zip(*self, shares, strict=True))):
            vector = vector + (share - weight * jnp.sum(change * vector, -1, keepdims=True)) * step
        return vector


def empty_memory(dimension: int) -> Memory:
    return Memory(jnp.zeros((_LENGTH, dimension)), jnp.zeros((_LENGTH, dimension)), jnp.zeros(_LENGTH))
