"""FORM and Monte Carlo on a black box, by running it at every point."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from reljax.engine.loop import redraw
from reljax.engine.record import Record
from reljax.engine.sequences import REPLICATES, Sampler
from reljax.model.external.true_model import OutOfCalls, TrueModel
from reljax.model.system import read_system, rows_by_name
from reljax.reliability import intervals
from reljax.reliability.counting import points_at
from reljax.reliability.first_order import geometry, linear_system
from reljax.reliability.first_order.searches import Found, hlrf
from reljax.reliability.learning.study import failed_runs
from reljax.results.first_order import FirstOrderEstimate, FirstOrderResult
from reljax.results.probability import Estimate, ReliabilityResult, reliability_index


def differenced_form(
    truth: TrueModel, limit_state: str | None, step: float, line_search: bool, record: Record
) -> FirstOrderResult:
    """One search for each limit state, from the origin, with central differences of `step` in standard normal space."""
    record.warn(
        f"This model is a black box, so gradients are by central differences of {step:g} standard deviations, from one "
        "start. Curvature and further design points go unseen; --method active sees them."
    )
    offsets = step * np.vstack([np.zeros(truth.dimension), np.eye(truth.dimension), -np.eye(truth.dimension)])
    tables: dict[bytes, np.ndarray] = {}

    def around(u: np.ndarray) -> np.ndarray:
        if u.tobytes() not in tables:
            tables[u.tobytes()] = truth(u + offsets)
        return tables[u.tobytes()]

    def search(row: int) -> Found:
        def differences(_: object, u: Array) -> tuple[Array, Array]:
            values = around(np.asarray(u))[:, row]
            return jnp.asarray(values[0]), jnp.asarray(np.subtract(*values[1:].reshape(2, -1)) / (2 * step))

        with jax.disable_jit():  # the loop then runs in Python, where it can call the model
            found = jax.device_get(
                hlrf(jnp.sum, jnp.zeros(truth.dimension), 30, line_search, differences, max(step**2, 1e-4))
            )
        # The last tangent plane places the point more closely than the search's tolerance.
        return (
            found._replace(u=(found.beta + found.g / np.linalg.norm(found.gradient)) * found.alpha)
            if found.converged
            else found
        )

    unknown = FirstOrderEstimate(pf=math.nan, beta=math.nan, cov=None, interval=None)
    estimates, normals = {}, []
    try:
        around(np.zeros(truth.dimension))
        for name, row in rows_by_name(truth.names, limit_state).items():
            found, estimates[name] = search(row), unknown
            if not found.converged:
                record.flag(
                    "not_converged",
                    f"The search for {name} did not converge. If the model prints few digits, take a larger step.",
                )
                continue
            point = geometry.design_point(truth.model, found)
            estimates[name] = dataclasses.replace(
                unknown,
                pf=float(special.ndtr(-point.beta)),
                beta=point.beta,
                design_points=(point,),
                importance=point.importance,
            )
            normals.append(found.alpha)
    except OutOfCalls:
        record.flag(
            "out_of_calls",
            f"The budget of {truth.most_calls} calls ran out before the search converged. Allow more.",
        )
    more = failed_runs(truth, record, "The search went around them.")
    estimate = (
        next(iter(estimates.values()))
        if len(estimates) == 1 and (limit_state or len(truth.names) == 1)
        else unknown
    )
    if len(normals) == len(truth.names) > 1:
        cuts = linear_system.cut_sets(read_system(truth.problem._stated.system, truth.names), truth.names)
        pf, bounds = linear_system.system_probability(
            cuts, np.array(normals), np.array([e.beta for e in estimates.values()])
        )
        estimate = dataclasses.replace(unknown, pf=pf, beta=reliability_index(pf), bounds=bounds)
    return FirstOrderResult(
        **vars(estimate), **record.fields(), calls=truth.calls, limit_states=estimates, **more
    )


def counted_runs(truth: TrueModel, sampler: Sampler, record: Record) -> ReliabilityResult:
    """Every call of the budget is a sample."""
    count = truth.most_calls
    u = redraw(lambda index: points_at(truth.model, sampler, index), np.arange(count)).T
    margins = truth(u).T
    more = failed_runs(truth, record, "They are counted as failures.")

    def estimate(values: np.ndarray) -> Estimate:
        counts = np.bincount(np.flatnonzero(~(values > 0)) % REPLICATES, minlength=REPLICATES)
        return (
            intervals.binomial(int(counts.sum()), count)
            if record.method == "mc"
            else intervals.replicated(counts, count)
        )

    system = estimate(truth.combine(margins))
    if system.pf * count < 10:
        record.flag(
            "few_failures" if system.pf else "no_failures",
            f"Only {system.pf * count:.0f} of {count:,} runs failed. Use --method active.",
        )
    limit_states = {name: estimate(values) for name, values in zip(truth.names, margins, strict=True)}
    return ReliabilityResult(
        **vars(system), **record.fields(), calls=count, limit_states=limit_states, **more
    )
