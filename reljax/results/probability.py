"""Results that answer "how likely is failure?"."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

from reljax.results.blocks import Block, Table, figure, probability, span
from reljax.results.result import Result

MOST_ROWS = 20


def reliability_index(pf: float) -> float:
    """β = -Φ⁻¹(pf)."""
    if math.isnan(pf):
        return math.nan
    return math.inf if pf <= 0 else -math.inf if pf >= 1 else 0.0 - NormalDist().inv_cdf(pf)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A failure probability. `cov` and the 95% `interval` are None where the method gives no error."""

    pf: float
    beta: float
    cov: float | None
    interval: tuple[float, float] | None


def estimate_of(pf: float, error: float, interval: tuple[float, float]) -> Estimate:
    pf = float(pf)
    cov = float(error) / pf if pf > 0 else math.inf
    return Estimate(
        pf=pf, beta=reliability_index(pf), cov=cov, interval=(float(interval[0]), float(interval[1]))
    )


@dataclass(frozen=True, kw_only=True, repr=False)
class ReliabilityResult(Result, Estimate):
    """The system's estimate, with each limit state's own in `limit_states` where the method gives it.

    `undefined` counts the samples at which a limit state was NaN; `undefined_input` is one of them.
    """

    calls: int
    limit_states: Mapping[str, Estimate] = field(default_factory=dict)
    undefined: int = 0
    undefined_input: Mapping[str, float] | None = None

    def _blocks(self) -> list[Block]:
        rows = [("Failure probability", probability(self.pf))]
        if self.interval is not None:
            rows.append(("95% interval", span(self.interval)))
        rows.append(("Reliability index", figure(self.beta, ".4f")))
        if self.cov is not None and math.isfinite(self.cov):
            rows.append(("C.o.v. of the estimate", f"{100 * self.cov:.3g}%"))
        rows.append(("Limit state calls", f"{self.calls:,}"))
        return [Table(rows), *([estimates_table(self.limit_states)] if len(self.limit_states) > 1 else [])]


def estimates_table(estimates: Mapping[str, Estimate]) -> Table:
    shown = list(estimates.items())
    if len(shown) > MOST_ROWS:
        shown = sorted(shown, key=lambda item: -item[1].pf)[:MOST_ROWS]
    rows = [(name, probability(e.pf), figure(e.beta, ".4f"), span(e.interval)) for name, e in shown]
    heading = "Limit state" + f" (worst {MOST_ROWS})" * (len(shown) < len(estimates))
    return Table(rows, (heading, "pf", "beta", "95% interval"))
