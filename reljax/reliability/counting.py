"""Counting failures among samples: the kernel, and the running totals."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax.engine.fusion import staged
from reljax.engine.loop import Loop, default_chunk
from reljax.engine.sequences import REPLICATES, Independent, Points, Sampler
from reljax.engine.vectorise import vectorised
from reljax.model.standard import Model
from reljax.reliability import intervals
from reljax.results.probability import Estimate

FAILED, UNDEFINED = 1, 2  # bits of a sample's outcome


def points_of(model: Model, sampler: Sampler, index: Array) -> Points:
    normals = model.layout.normal_rows
    return sampler.points(normals, model.dimension - normals, index)


def with_system(model: Model, margins: Array) -> Array:
    """Each limit state's margins, then the system's unless it is the lone limit state."""
    if len(margins) == 1 and model.limit_states.system.kind == "name":
        return margins
    return jnp.concatenate([margins, model.combine(margins)[None]])


def _count_kernel(arguments: tuple[Model, Sampler], index: Array) -> tuple[Any, Array]:
    model, sampler = arguments
    points = points_of(model, sampler, index)
    margins = staged(index, vectorised(lambda: model.margins_of_inputs(model.inputs_of_points(points))))
    rows = with_system(model, margins)
    failed, undefined = ~(rows > 0), jnp.isnan(rows)  # NaN is never safe
    any_undefined = undefined.any(axis=0)
    outcome = failed[-1] * jnp.uint8(FAILED) + any_undefined * jnp.uint8(UNDEFINED)
    return (failed, undefined, any_undefined), outcome


@jax.jit
def _inputs_at(model: Model, sampler: Sampler, index: Array) -> Array:
    return jnp.concatenate(model.inputs_of_points(points_of(model, sampler, index)))


class Tally(NamedTuple):
    """Counts are (limit states and system, replicates). Ctrl-C cannot split the update of one tuple."""

    samples: int
    failed: np.ndarray
    undefined: np.ndarray
    any_undefined: int
    first_undefined: int | None


class Counting:
    """Crude or stratified Monte Carlo that can be extended."""

    def __init__(
        self, model: Model, sampler: Sampler, chunk: int | None = None, threads: int | None = None
    ) -> None:
        self.model = model
        self._arguments = jax.device_put((model, sampler))
        self._stratified = not isinstance(sampler, Independent)
        width = model.dimension + len(model.limit_states.names)
        self._loop = Loop(_count_kernel, chunk or default_chunk(width), threads)
        nothing = np.zeros((1, REPLICATES), np.int64)
        self.tally = Tally(0, nothing, nothing, 0, None)

    @property
    def samples(self) -> int:
        return self.tally.samples

    def extend(self, total: int, keep_going: Callable[[], bool] = lambda: True) -> None:
        for piece in self._loop.pieces(self._arguments, self.samples, total):
            failed, undefined, any_undefined = piece.counts
            old, first = self.tally, self.tally.first_undefined
            if first is None and any_undefined.any():
                first = piece.start + int(np.argmax(piece.kept() & UNDEFINED))
            self.tally = Tally(
                piece.stop,
                old.failed + failed,
                old.undefined + undefined,
                old.any_undefined + int(any_undefined.sum()),
                first,
            )
            if not keep_going():
                break

    def failures(self, row: int = -1) -> int:
        return int(self.tally.failed[row].sum())

    def estimate(self, row: int = -1) -> Estimate:
        """Undefined samples count as failures, and the interval reaches down to their all being safe."""
        estimate = self._from_counts(self.tally.failed[row])
        if not self.tally.undefined[row].any():
            return estimate
        certain = self._from_counts(self.tally.failed[row] - self.tally.undefined[row])
        assert certain.interval and estimate.interval
        return dataclasses.replace(estimate, interval=(certain.interval[0], estimate.interval[1]))

    def _from_counts(self, counts: np.ndarray) -> Estimate:
        if self._stratified:
            return intervals.replicated(counts, self.samples)
        return intervals.binomial(int(counts.sum()), self.samples)

    def undefined_input(self) -> dict[str, float] | None:
        if self.tally.first_undefined is None:
            return None
        group, place = divmod(self.tally.first_undefined, REPLICATES)
        inputs = _inputs_at(*self._arguments, group * REPLICATES + np.arange(REPLICATES))
        return self.model.layout.by_name(np.asarray(inputs)[:, place])
