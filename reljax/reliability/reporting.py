"""From a finished estimator to its result."""

import math
from typing import Any, Protocol

from reljax.engine import philox
from reljax.engine.sequences import Independent
from reljax.model.standard import Model
from reljax.reliability import sensitivity
from reljax.reliability.counting import Counting
from reljax.reliability.failures import Failures, importance
from reljax.reliability.stopping import Sampling, Stop, flag_unmet
from reljax.results.probability import Check, Estimate, ReliabilityResult
from reljax.results.record import Record
from reljax.results.result import Interrupted

_LAST_RESORT_WORK = 2e8
_SIGNIFICANT = 3.5  # standard errors


class Estimator(Sampling, Protocol):
    model: Model

    def failures(self) -> Failures | None: ...


def sampled_result(
    estimator: Estimator, stop: Stop, record: Record, sensitivities: bool, **more: Any
) -> ReliabilityResult:
    estimate, interrupted = estimator.estimate(), record.status == "interrupted"
    failures = None if interrupted else estimator.failures()
    if failures is not None and estimate.pf < 1:
        more["importance"] = importance(estimator.model, failures)
        if sensitivities:
            more["derivatives"] = sensitivity.derivatives(estimator.model, estimate, failures, record)
    if not interrupted and estimate.pf > 0:
        flag_unmet(stop, estimate, estimator.samples, record)
    result = ReliabilityResult(**vars(estimate), **record.fields(), calls=record.calls, **more)
    if interrupted:
        raise Interrupted(result)
    return result


def nothing_found(model: Model, record: Record, **more: Any) -> ReliabilityResult:
    """No search met a failure. Only plain counting gives a bound that rests on no assumption."""
    counting = Counting(model, Independent(philox.stream(record.seed or 0, "bound")))
    counting.extend(int(_LAST_RESORT_WORK / model.work), lambda: not record.out_of_time)
    estimate = counting.estimate()
    assert estimate.interval
    record.flag(
        "few_failures" if estimate.pf else "no_failures",
        f"The search found no failure, and {counting.count()} of {counting.samples:,} plain samples failed, so pf < "
        f"{estimate.interval[1]:.3g}. Check that failure is possible, and that the margin falls as it comes nearer.",
    )
    return ReliabilityResult(
        **vars(estimate), **record.fields(), calls=record.calls + counting.samples, **more
    )


def as_check(estimate: Estimate, calls: int) -> Check:
    return Check(**vars(estimate), calls=calls)


def exceeds(first: Estimate, second: Estimate) -> bool:
    """Whether `first` is above `second` by more than their errors explain."""
    if first.pf == 0 or second.pf == 0:
        return first.pf > 0
    spread = math.sqrt(sum(math.log1p((estimate.cov or 0.0) ** 2) for estimate in (first, second)))
    return math.log(first.pf / second.pf) > _SIGNIFICANT * spread + 0.02
