"""Learning rules, which choose the next runs, and stopping rules, which say when there are enough."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from reljax.reliability.learning.surrogate import COVARIANCE_POINTS, Prediction, Surrogate

CONFIDENT = 2.0  # standard deviations, for a sign to count as known


class Candidates(NamedTuple):
    """Points with weights such that pf is the sum of the weights of those that fail, out of `samples` drawn."""

    u: np.ndarray
    weight: np.ndarray
    prediction: Prediction
    samples: int

    def probability(self, z: float = 0.0) -> float:
        return float(self.weight @ (self.prediction.z <= z))

    @property
    def cov(self) -> float:
        failing = self.weight[self.prediction.z <= 0]
        return (
            math.sqrt(max(failing @ failing / failing.sum() ** 2 - 1 / self.samples, 0.0))
            if failing.any()
            else math.inf
        )

    @property
    def doubt(self) -> np.ndarray:
        """Each point's chance of having the wrong sign."""
        return special.ndtr(-np.abs(self.prediction.z))


Rule = Callable[[Surrogate, Candidates, int], np.ndarray]
Stop = Callable[[Candidates], bool]


def feasibility(prediction: Prediction) -> np.ndarray:
    """The expected feasibility function (Bichon and others 2008), with a band of two standard deviations."""
    z = np.minimum(np.abs(prediction.z), 40.0)

    def density(t: np.ndarray) -> np.ndarray:
        return np.exp(-t * t / 2) / math.sqrt(2 * math.pi)

    low, middle, high = special.ndtr(-2 - z), special.ndtr(-z), special.ndtr(2 - z)
    return prediction.std * (
        z * (2 * middle - low - high) - (2 * density(z) - density(2 + z) - density(2 - z)) + 2 * (high - low)
    )


def _greedy(
    surrogate: Surrogate,
    candidates: Candidates,
    shortlist: np.ndarray,
    worth: np.ndarray,
    count: int,
    shared: bool,
) -> np.ndarray:
    """Takes the best point, then discounts the others by what that run will already tell about them.

    With `shared`, a point is worth what it tells about every listed point, not only about itself.
    """
    u, rows = candidates.u[shortlist], candidates.prediction.row[shortlist]
    covariances = (
        {row: surrogate.correlations(u, row) for row in np.unique(rows)} if shared or count > 1 else {}
    )
    if not covariances:
        return u[[np.argmax(worth)]]
    chosen: list[int] = []
    for _ in range(min(count, len(u))):
        score = np.zeros(len(u))
        for row, covariance in covariances.items():
            own, left = worth * (rows == row), np.maximum(np.diag(covariance), 1e-9)
            score += (covariance**2 @ own) / left if shared else own * left
        score[chosen] = -1
        chosen.append(int(np.argmax(score)))
        for covariance in covariances.values():
            covariance -= np.outer(covariance[chosen[-1]], covariance[chosen[-1]]) / max(
                covariance[chosen[-1], chosen[-1]], 1e-9
            )
    return u[chosen]


def _best_by(score: Callable[[Candidates], np.ndarray]) -> Rule:
    def rule(surrogate: Surrogate, candidates: Candidates, count: int) -> np.ndarray:
        worth = score(candidates)
        shortlist = np.argsort(-worth)[:COVARIANCE_POINTS]
        return _greedy(surrogate, candidates, shortlist, worth[shortlist], count, shared=False)

    return rule


def _reduction(surrogate: Surrogate, candidates: Candidates, count: int) -> np.ndarray:
    """The run that would remove the most misjudged probability, summed over the points whose errors it shares."""
    log_mass = np.log(candidates.weight + 1e-300) + special.log_ndtr(
        -np.minimum(np.abs(candidates.prediction.z), 1e4)
    )
    mass = special.softmax(log_mass)
    spots = (np.arange(COVARIANCE_POINTS) + 0.5) / COVARIANCE_POINTS
    drawn = np.searchsorted(np.cumsum(mass), spots)
    drawn[:count] = np.argsort(-log_mass)[:count]  # so that there are enough different points
    shortlist, repeats = np.unique(drawn, return_counts=True)
    return _greedy(surrogate, candidates, shortlist, repeats.astype(float), count, shared=True)


RULES: dict[str, Rule] = {
    "u": _best_by(lambda candidates: 1 / (np.abs(candidates.prediction.z) + 1e-3)),  # Echard and others 2011
    "weighted-u": _best_by(
        lambda candidates: candidates.doubt * candidates.weight * candidates.prediction.std
    ),
    "eff": _best_by(lambda candidates: feasibility(candidates.prediction)),
    "reduction": _reduction,
}


def all_signs_known(candidates: Candidates) -> bool:
    """AK-MCS's stop for U."""
    return bool(np.abs(candidates.prediction.z).min() >= CONFIDENT)


def nothing_feasible(candidates: Candidates) -> bool:
    """AK-MCS's stop for EFF, with the margin in units of its largest value so that the rule has none."""
    return bool(feasibility(candidates.prediction).max() <= 2e-4)


def mean_doubt_below(limit: float) -> Stop:
    """Lee and Kim's T (eq. 20). It ignores the weights, so it does not bound the error of pf."""
    return lambda candidates: float(candidates.doubt.sum()) / candidates.samples <= limit


def surrogate_error(candidates: Candidates, floor: float = 0.0) -> float:
    """Half the range of pf as the whole surrogate moves by CONFIDENT deviations, relative to pf or to `floor`."""
    size = max(candidates.probability(), floor)
    return (
        (candidates.probability(CONFIDENT) - candidates.probability(-CONFIDENT)) / 2 / size
        if size
        else math.inf
    )


def error_below(tolerance: float, floor: float = 0.0) -> Stop:
    return lambda candidates: surrogate_error(candidates, floor) <= tolerance
