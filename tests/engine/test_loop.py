import jax.numpy as jnp
import numpy as np

from reljax.engine.loop import Loop


def test_counts_are_exact_past_two_to_the_32():
    def kernel(threshold, chunk):
        return jnp.broadcast_to(chunk.first >= threshold, chunk.size), ()

    stop = 2**32 + 2**20 + 77
    pieces = Loop(kernel, 1 << 14).pieces(np.int64(1 << 15), 0, stop)
    assert sum(int(piece.counts.sum()) for piece in pieces) == stop - (1 << 15)


def test_pieces_keep_every_value_in_order():
    def kernel(_, chunk):
        return chunk.indices() % 32 == 5, jnp.stack([chunk.indices(), -chunk.indices()])

    start, stop = 2**40, 2**40 + 100_003
    pieces = list(Loop(kernel, 96, threads=3).pieces((), start, stop))
    np.testing.assert_array_equal(
        np.hstack([piece.kept() for piece in pieces]), np.arange(start, stop) * [[1], [-1]]
    )
    np.testing.assert_array_equal(sum(piece.counts for piece in pieces), (np.arange(32) == 5) * 3125)
