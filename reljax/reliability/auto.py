"""The method for those who name none: count failures where that is affordable, and cross-check where not."""

import dataclasses

from reljax import options
from reljax.engine import philox
from reljax.engine.precision import in_float64
from reljax.engine.sequences import REPLICATES, Independent
from reljax.model.problem import Problem, concrete_model
from reljax.model.standard import Model
from reljax.reliability.counting import Counting
from reljax.reliability.failures import most_kept
from reljax.reliability.monte_carlo import counted_result
from reljax.reliability.rare import importance, proposal, subset
from reljax.reliability.rare.splitting import Splitting
from reljax.reliability.reporting import as_check, exceeds, nothing_found
from reljax.reliability.stopping import DEFAULT_COV, Stop, read_stop, sample_until
from reljax.results.probability import Check, Estimate, ReliabilityResult
from reljax.results.record import Record

_AFFORDABLE_WORK = 1e8  # a few tenths of a second on two cores
_PILOT_FAILURES = 30  # expected at the edge of what is affordable
_FITS = 2


@in_float64
def analyze(
    problem: Problem,
    *,
    cov: float | None = None,
    samples: float | None = None,
    time_limit: float | None = None,
    sensitivities: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> ReliabilityResult:
    """The failure probability, by whichever method can be trusted for it. `reason` says which and why.

    The target `cov` is 0.02 unless given. `samples` alone is the size of the final run. The other options
    are those of `monte_carlo`.
    """
    model = concrete_model(problem)
    stop = read_stop(samples, DEFAULT_COV if cov is None and samples is None else cov, time_limit, 2**47)
    record = Record("mc", options.seed_of(seed), problem.title, stop.time_limit)
    counting = Counting(
        model, Independent(philox.stream(seed, "mc")), keep=most_kept(model.dimension, sensitivities)
    )
    wanted_failures = (stop.cov or 0.1) ** -2
    # A budget given in samples is affordable by definition.
    affordable = (
        stop.samples if stop.samples_given else max(_AFFORDABLE_WORK / model.work, 10 * wanted_failures)
    )
    pilot = max(int(affordable * min(_PILOT_FAILURES / wanted_failures, 1)) // REPLICATES, 32) * REPLICATES
    for size in (min(pilot, 1 << 15), pilot):
        if counting.count() < _PILOT_FAILURES:
            counting.extend(min(size, stop.samples), lambda: not record.out_of_time)
    if (
        counting.count() * affordable >= wanted_failures * (counting.samples - counting.count())
        or record.out_of_time
    ):
        sample_until(stop, counting, record, progress, counting.samples)
        reason = "Plain Monte Carlo, which assumes nothing, was affordable."
        return counted_result(counting, stop, record, sensitivities, reason=reason)
    record.calls = counting.samples
    pilot_check = {"monte carlo": as_check(counting.estimate(), counting.samples)}
    why = f"Failure is too rare to count ({counting.count()} in {counting.samples:,} samples)"
    return _rare_event(model, stop, record, sensitivities, progress, why, pilot_check)


def _within(stop: Stop, budget: int) -> Stop:
    return stop if stop.samples_given else dataclasses.replace(stop, samples=min(stop.samples, budget))


def _rare_event(
    model: Model,
    stop: Stop,
    record: Record,
    sensitivities: bool,
    progress: bool,
    why: str,
    checks: dict[str, Check],
) -> ReliabilityResult:
    """Importance sampling, if a fresh descent that had no part in its proposal confirms it."""
    record.method = "is"
    explorers = importance.explore(model, record)
    leader = _most_trusted(explorers)
    weighting = None
    for attempt in range(_FITS):
        mixture = proposal.adaptive_mixture(model, explorers, record)
        if mixture is None:
            return nothing_found(model, record, reason=f"{why}, and no search found it.")
        witness = Splitting(model, leader.annealing, record.seed or 0, label=1 + attempt)
        witness.extend(1, lambda: not record.out_of_time)
        explorers.append(witness)
        failures, seen, budget = (
            witness.failures(),
            witness.estimate(),
            _within(stop, importance.sample_budget(model)),
        )
        if (
            failures
            and proposal.uncovered_share(mixture, failures, seen.pf, int(budget.samples * (stop.cov or 0.1)))
            > importance.MOST_UNCOVERED
        ):
            record.calls += witness.calls
            continue
        weighting = importance.weigh(model, mixture, budget, record, sensitivities, progress, attempt)
        estimate = weighting.estimate()
        missed = (
            failures
            and estimate.pf
            and proposal.uncovered_share(mixture, failures, estimate.pf, weighting.samples)
            > importance.MOST_UNCOVERED
        )
        sound = (
            importance.weights_are_sound(weighting)
            and not missed
            and not any(exceeds(e.estimate(), estimate) for e in explorers)
        )
        if sound or leader.estimate().pf == 0 or record.status == "interrupted" or record.out_of_time:
            checks |= {e.name: as_check(e.estimate(), e.calls) for e in explorers}
            _confirm(weighting.estimate(), explorers, checks, record)
            reason = f"{why}, so importance sampling was used, and checked against {leader.name}."
            return importance.weighted_result(
                weighting, budget, record, sensitivities, reason=reason, checks=checks
            )
        record.calls += witness.calls
    record.method = "annealing" if leader.annealing else "subset"
    final, budget = (
        Splitting(model, leader.annealing, record.seed or 0, label=1 + _FITS),
        _within(stop, subset.level_budget(model)),
    )
    subset.split(final, budget, record, progress)
    checks |= {e.name: as_check(e.estimate(), e.calls) for e in explorers}
    if weighting is not None and importance.weights_are_sound(weighting):
        checks["importance sampling"] = as_check(weighting.estimate(), weighting.samples)
    _confirm(final.estimate(), explorers, checks, record)
    reason = f"{why}, and no mixture covered the failure region, so {leader.name} was used, and checked against separate runs."
    return subset.split_result(final, budget, record, sensitivities, reason=reason, checks=checks)


def _most_trusted(explorers: list[Splitting]) -> Splitting:
    """A method that misses a region comes out low, so a clearly higher estimate wins; then the more precise."""
    unbeaten = [
        e for e in explorers if not any(exceeds(other.estimate(), e.estimate()) for other in explorers)
    ]
    return min(unbeaten, key=lambda e: (e.estimate().cov or 0.0) ** 2 * e.calls)


def _confirm(
    estimate: Estimate, explorers: list[Splitting], checks: dict[str, Check], record: Record
) -> None:
    """No check may be clearly higher, and one that found failure must agree."""
    others = [*((e.name, e.estimate()) for e in explorers), *checks.items()]
    for name, other in others:
        if exceeds(other, estimate) and (
            name != "monte carlo" or (other.interval and other.interval[0] > 3 * estimate.pf)
        ):
            record.flag(
                "check_disagrees",
                f"The check by {name} gives pf = {other.pf:.3g}, so a failure region may be missing. Take --method mc as far as you can.",
            )
    if not any(e.estimate().pf > 0 and not exceeds(estimate, e.estimate()) for e in explorers):
        record.flag(
            "unconfirmed",
            "No independent method could confirm this estimate. Take --method mc as far as you can.",
        )
