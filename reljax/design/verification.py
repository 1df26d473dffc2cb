"""Every constraint's true probability at a design, from samples that had no part in choosing it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from reljax import options
from reljax.engine import philox
from reljax.engine.record import Record
from reljax.engine.sequences import Independent
from reljax.model.standard import Model
from reljax.reliability import auto
from reljax.reliability.counting import Counting
from reljax.reliability.first_order.design_points import SYSTEM, find_design_points
from reljax.reliability.rare.importance import check_at_points
from reljax.reliability.stopping import read_stop
from reljax.reliability.undefined import flag_undefined
from reljax.results.probability import Estimate

BETA_ERROR = 0.003  # one standard error of a verified β
_AFFORDABLE_WORK = 3e8


class Effort(NamedTuple):
    """What the user asks of a check beyond the usual."""

    samples: int
    cov: float


def read_effort(samples: Any, cov: Any) -> Effort:
    return Effort(
        0 if samples is None else options.whole("samples", samples),
        math.inf if cov is None else options.fraction("cov", cov),
    )


def wanted_cov(beta: float) -> float:
    """The c.o.v. of pf that gives BETA_ERROR."""
    return BETA_ERROR * math.exp(-0.5 * beta**2 - special.log_ndtr(-beta)) / math.sqrt(2 * math.pi)


def verify(
    model: Model,
    rows: Mapping[str, int],
    targets: Mapping[str, float],
    record: Record,
    round_number: int,
    effort: Effort,
) -> dict[str, Estimate]:
    """One count serves all rows that it can resolve. A row near a target that it cannot gets a rare-event run."""
    seed = int(np.random.SeedSequence([record.seed or 0, round_number]).generate_state(1)[0])
    needs = [
        special.ndtr(beta) / special.ndtr(-beta) / min(wanted_cov(beta), effort.cov) ** 2
        for beta in targets.values()
    ]
    counting = Counting(model, Independent(philox.stream(seed, "verification")))
    counting.extend(
        int(
            max([1 << 17, effort.samples, *(need for need in needs if need * model.work <= _AFFORDABLE_WORK)])
        )
    )
    record.calls += counting.samples
    if point := counting.undefined_input():
        flag_undefined(record, counting.tally.any_undefined, point, "They are counted as failures.")
    estimates = {}
    for name, row in rows.items():
        estimate, focused = counting.estimate(row), model.focused(row)
        assert estimate.interval and estimate.cov is not None
        target = targets.get(name, -math.inf)
        has_room = estimate.interval[1] < special.ndtr(-target - 0.05)
        clearly_missed = estimate.interval[0] > special.ndtr(-target + 0.3)
        if not (has_room or clearly_missed) and estimate.cov > min(1.3 * wanted_cov(target), effort.cov):
            estimate = _rare(focused, name, min(wanted_cov(max(target, 0.0)), 0.02, effort.cov), seed, record)
        elif counting.count(row) < 10:
            estimate = _remote(focused, estimate, seed, record)
        estimates[name] = estimate
    if len(model.limit_states.names) == 1 and model.limit_states.is_series and len(estimates) == 2:
        return dict.fromkeys(
            estimates, min(estimates.values(), key=lambda e: e.cov or 0.0)
        )  # one event, two names
    return estimates


def _rare(model: Model, name: str, cov: float, seed: int, record: Record) -> Estimate:
    own = Record("mc", seed, time_limit=60.0)
    result = auto.analyze_model(
        model, read_stop(None, cov, None, 2**47), own, sensitivities=False, progress=False
    )
    record.calls += result.calls
    if result.status not in ("ok", "no_failures"):
        record.flag("unverified", f"The check of {name} is flagged: {result.warnings[-1]}")
    return Estimate(pf=result.pf, beta=result.beta, cov=result.cov, interval=result.interval)


def _remote(model: Model, counted: Estimate, seed: int, record: Record) -> Estimate:
    """Far inside its target, a row gets a short run at its design points. The count still bounds it from above."""
    own = Record("is", seed)
    points = find_design_points(model, SYSTEM, own)[0]
    record.calls += own.calls
    if not len(points.u) or points.beta[0] < 2:
        return counted
    if points.beta[0] > 30:  # pf underflows, but β still says how much room there is
        return counted if counted.pf else dataclasses.replace(counted, beta=float(points.beta[0]))
    check = check_at_points(model, SYSTEM, points.u, own)
    record.calls += check.calls
    assert counted.interval
    consistent = check.pf > 0 and counted.interval[0] <= check.pf <= counted.interval[1]
    return (
        Estimate(pf=check.pf, beta=check.beta, cov=check.cov, interval=check.interval)
        if consistent
        else counted
    )
