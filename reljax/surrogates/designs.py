"""Designs of experiments in the unit cube."""

import numpy as np


def space_filling(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """A Latin hypercube at cell centres, improved by swaps that push its closest points apart (Morris and Mitchell 1995)."""
    points = (rng.uniform(size=(count, dimension)).argsort(axis=0) + 0.5) / count
    if dimension == 1 or count > 2000:
        return points

    def crowding(pair: np.ndarray) -> float:
        squares = np.sum((points[pair, None] - points) ** 2, axis=2)
        squares[[0, 1], pair] = np.inf
        return float(np.sum(squares**-5.0))

    for _ in range(min(20 * count * dimension, 3000) if count > 2 else 0):
        pair, column = rng.choice(count, 2, replace=False), rng.integers(dimension)
        before = crowding(pair)
        points[pair, column] = points[pair[::-1], column]
        if crowding(pair) > before:
            points[pair, column] = points[pair[::-1], column]
    return points
