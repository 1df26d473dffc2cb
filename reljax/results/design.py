"""The result of a design study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from reljax.results.blocks import Block, Table, figure, probability, span
from reljax.results.probability import Estimate
from reljax.results.result import Result


@dataclass(frozen=True, kw_only=True)
class Verified(Estimate):
    """A sampled estimate at the final design, its `target` β, and what one more unit of β would cost."""

    target: float | None
    active: bool
    cost_per_beta: float | None


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A plain inequality. Its `margin` is negative where it is not met."""

    margin: float
    active: bool
    met: bool


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One round of the solver: the function that it minimised, and its worst scaled violation."""

    design: Mapping[str, Any]
    objective: float
    violation: float


@dataclass(frozen=True, kw_only=True, repr=False)
class DesignResult(Result):
    """`objective` is taken at the means, or is the verified pf where that was minimised.

    `bound` is the robust bound on the objective, and `bound_check` the probability of passing it. `optimality`
    and `violation` are the solver's scaled residuals. `calls` leaves out the `check_calls`.
    """

    design: Mapping[str, Any]
    objective: float
    objective_mean: float | None
    objective_variance: float | None
    bound: float | None
    bound_check: Verified | None
    system: Verified | None
    limit_states: Mapping[str, Verified]
    constraints: Mapping[str, Constraint]
    optimality: float
    violation: float
    history: tuple[Iteration, ...]
    calls: int
    check_calls: int

    def _blocks(self) -> list[Block]:
        summary = {
            "Objective": self.objective,
            "Its bound": self.bound,
            "Its mean": self.objective_mean,
            "Its variance": self.objective_variance or None,
        }
        checked = [
            *self.limit_states.items(),
            ("(system)", self.system),
            ("(objective's bound)", self.bound_check),
        ]
        return [
            Table([(name, figure(value, ".7g")) for name, value in self.design.items()], ("Design", "Value")),
            Table(
                [(name, figure(value, ".7g")) for name, value in summary.items() if value is not None]
                + [("Residuals", f"{self.optimality:.0e} optimality, {self.violation:.0e} violation")]
            ),
            Table(
                [
                    (
                        name,
                        figure(v.target, ".3f"),
                        figure(v.beta, ".3f"),
                        probability(v.pf),
                        span(v.interval),
                        figure(v.cost_per_beta, ".4g") if v.active else "",
                    )
                    for name, v in checked
                    if v is not None
                ],
                ("Checked by sampling", "Target", "beta", "pf", "95% interval", "Cost per beta"),
            ),
            Table(
                [
                    (name, figure(c.margin), "violated" if not c.met else "active" * c.active)
                    for name, c in self.constraints.items()
                ],
                ("Constraint", "Margin", ""),
            ),
        ]
