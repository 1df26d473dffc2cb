"""The status and warnings of a finished design study."""

from scipy import special

from reljax.design import verification
from reljax.design.task import WHOLE_SYSTEM
from reljax.engine.record import Record
from reljax.results.design import Constraint, Verified

_MISS = 0.02  # in β: a shortfall beyond this is reported
_UNTRUSTED_MISS = 0.25


def _misses(verified: dict[str, Verified]) -> dict[str, float]:
    """A miss counts only if the whole interval of the check misses."""
    short = {
        name: v.target + float(special.ndtri(v.interval[0]))
        for name, v in verified.items()
        if v.target is not None and v.interval
    }
    return {name: gap for name, gap in short.items() if gap > _MISS - 2 * verification.BETA_ERROR}


def judge_search(
    record: Record,
    status: str,
    settled: bool,
    verified: dict[str, Verified],
    constraints: dict[str, Constraint],
    at_bounds: list[str],
) -> None:
    if status == "infeasible":
        blocking = [name for name, v in verified.items() if v.active]
        blocking += [name for name, c in constraints.items() if not c.met or c.active]
        bounds = f", and by the bounds on {', '.join(at_bounds)}" if at_bounds else ""
        record.flag(
            "infeasible",
            f"No design found meets every target. This is the nearest; it is blocked by "
            f"{', '.join(blocking)}{bounds}. Relax a target or widen the bounds.",
        )
    elif status != "ok" or not (settled or _misses(verified)):
        record.flag(
            "not_converged",
            "The search did not settle on an optimum. Try more starts, tighter bounds or another method.",
        )


def judge_targets(
    record: Record, verified: dict[str, Verified], check: Record, corrected: bool, *, has_system_target: bool
) -> None:
    for name, gap in _misses(verified).items():
        advice = "" if corrected else " --method auto corrects this."
        true, target = verified[name].beta, verified[name].target
        message = f"{name} misses its target: its true β is {true:.3f}, not {target:.3f}.{advice}"
        if corrected or gap > _UNTRUSTED_MISS:
            record.flag("target_missed", message)
        else:
            record.warn(message)
    for message in check.warnings:
        record.flag(check.status, message)
    if any(v.target is not None and v.target < 0 for v in verified.values()):
        record.warn("A target allows failure more often than not. A reliability is 1 - pf, such as 0.999.")
    free = [name for name, v in verified.items() if v.target is None and name != WHOLE_SYSTEM]
    if free and not has_system_target:
        record.warn(f"No target was given for {', '.join(free)}, so the design ignores it.")
