"""The one sampling loop: a kernel applied to a range of sample indices, in chunks, on every core."""

import collections
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from reljax.engine.fusion import Chunk
from reljax.engine.precision import in_float64
from reljax.engine.sequences import REPLICATES

T = TypeVar("T")

# (arguments, chunk) -> (events to count or values to sum, values to keep). Each is a pytree with samples on the last axis.
Kernel = Callable[[Any, Chunk], tuple[Any, Any]]

_CPU_CHUNK_VALUES = 1 << 15  # a chunk's arrays then fit a core's second-level cache
_ACCELERATOR_CHUNK_VALUES = 1 << 24
_CHUNKS_PER_PIECE = 128
_REDRAW_BATCH = 1024
_PIECE_SECONDS = 0.05  # short enough for Ctrl-C and time limits to act at once


class Piece(NamedTuple):
    """The outcome of samples start to stop."""

    start: int
    stop: int
    counts: Any  # each event's count by replicate, on the host
    kept_on_device: Any

    def kept(self) -> Any:
        """The kept values, copied from the device only when asked for."""
        size = self.stop - self.start
        return jax.tree.map(
            lambda a: np.moveaxis(np.asarray(a), 0, -2).reshape(*a.shape[1:-1], -1)[..., :size],
            self.kept_on_device,
        )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_chunk(width: int) -> int:
    """Samples per chunk, for samples of `width` numbers each."""
    if jax.default_backend() == "cpu":
        # An odd multiple, since rows a power of two apart compete for the same cache lines.
        return (min(max(_CPU_CHUNK_VALUES // width, 128), 8192) // REPLICATES | 1) * REPLICATES
    return min(1 << (_ACCELERATOR_CHUNK_VALUES // width).bit_length() >> 1, 1 << 19)


def _run_piece(kernel: Kernel, chunk: int, arguments: Any, start: Array, stop: Array) -> tuple[Any, Any]:
    one_chunk = jax.jit(lambda first: kernel(arguments, Chunk(first, chunk)))

    def step(number: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        first = start + number * chunk
        events, values = one_chunk(first)
        live = jnp.arange(chunk, dtype=jnp.int32) < jnp.minimum(stop - first, chunk).astype(jnp.int32)
        # A counter per lane keeps a horizontal sum out of the loop.
        counts = jax.tree.map(
            lambda total, event: total + jnp.where(live, event, 0).astype(total.dtype), state[0], events
        )
        kept = jax.tree.map(
            lambda store, value: lax.dynamic_update_index_in_dim(store, value, number, 0), state[1], values
        )
        return counts, kept

    events, values = one_chunk.eval_shape(start)
    empty = (
        jax.tree.map(
            lambda event: jnp.zeros(event.shape, jnp.int32 if event.dtype == bool else event.dtype), events
        ),
        jax.tree.map(lambda value: jnp.zeros((_CHUNKS_PER_PIECE, *value.shape), value.dtype), values),
    )
    counts, kept = lax.fori_loop(0, (stop - start + chunk - 1) // chunk, step, empty)
    return jax.tree.map(lambda total: total.reshape(*total.shape[:-1], -1, REPLICATES).sum(-2), counts), kept


@functools.cache
def compile_for_threads(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Callable[..., Any]:
    # Our threads already fill the cores, and XLA's own splitting of each small loop only gets in their way.
    on_cpu = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(
        function, static_argnums=static, compiler_options=on_cpu if jax.default_backend() == "cpu" else None
    )


@functools.lru_cache(maxsize=4)
def _pool(threads: int) -> ThreadPoolExecutor:
    """Kept between runs, since starting threads costs as much as a small run."""
    return ThreadPoolExecutor(threads, "reljax")


def in_threads(function: Callable[[int], T], items: Sequence[int], first_alone: bool) -> list[T]:
    """`map` on every core. The first call goes alone if it may have to compile."""
    results = [function(item) for item in items[: first_alone or len(items) == 1]]
    return results + list(_pool(available_cores()).map(in_float64(function), items[len(results) :]))


def redraw(at: Callable[[np.ndarray], Array], index: np.ndarray) -> np.ndarray:
    """`at(index)`, with samples on the last axis, in batches of one size so that it compiles once."""
    batches = np.resize(index, (-(-len(index) // _REDRAW_BATCH), _REDRAW_BATCH))
    return np.concatenate([at(batch) for batch in batches], axis=-1)[..., : len(index)]


class Loop:
    """Runs one kernel. How the range is cut and shared among threads never changes a sample."""

    def __init__(self, kernel: Kernel, chunk: int, threads: int | None = None) -> None:
        self._kernel = kernel
        self._chunk = -(-chunk // REPLICATES) * REPLICATES
        self._threads = threads or (available_cores() if jax.default_backend() == "cpu" else 2)
        self._chunks_per_piece = 1
        self._compiled = False

    @in_float64
    def _run(self, arguments: Any, start: int, stop: int) -> Piece:
        began = time.perf_counter()
        counts, kept = compile_for_threads(_run_piece, (0, 1))(
            self._kernel, self._chunk, arguments, np.int64(start), np.int64(stop)
        )
        jax.block_until_ready((counts, kept))
        counts = jax.tree.map(np.asarray, counts)
        seconds_per_chunk = (time.perf_counter() - began) / -(-(stop - start) // self._chunk)
        self._chunks_per_piece = int(min(max(_PIECE_SECONDS / seconds_per_chunk, 1), _CHUNKS_PER_PIECE))
        return Piece(start, stop, counts, kept)

    def pieces(self, arguments: Any, start: int, stop: int) -> Iterator[Piece]:
        """Consecutive pieces from start, a multiple of REPLICATES, to stop. The caller may leave at any one."""
        if not self._compiled and start < stop:
            first = self._run(arguments, start, min(start + self._chunk, stop))
            self._compiled, start = True, first.stop
            yield first
        share = -(-(stop - start) // (self._threads * self._chunk))
        running: collections.deque[Future[Piece]] = collections.deque()
        try:
            while running or start < stop:
                while start < stop and len(running) < 2 * self._threads:
                    end = min(start + min(self._chunks_per_piece, share) * self._chunk, stop)
                    running.append(_pool(self._threads).submit(self._run, arguments, start, end))
                    start = end
                yield running.popleft().result()
        finally:
            wait([future for future in running if not future.cancel()])
