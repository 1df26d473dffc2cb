"""The method for those who name none."""

from reljax.model.problem import Problem
from reljax.reliability.monte_carlo import monte_carlo
from reljax.results.probability import ReliabilityResult


def analyze(
    problem: Problem,
    *,
    samples: float | None = None,
    cov: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> ReliabilityResult:
    """The failure probability, to a c.o.v. of 2% unless told otherwise."""
    return monte_carlo(problem, samples=samples, cov=cov, time_limit=time_limit, seed=seed, progress=progress)
