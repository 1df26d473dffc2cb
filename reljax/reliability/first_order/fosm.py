"""The mean-value first-order second-moment index."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from reljax.engine.record import Record
from reljax.model.problem import Problem, concrete_model
from reljax.model.standard import Model
from reljax.reliability.entry import entry_point
from reljax.reliability.first_order.form import system_estimate
from reljax.results.first_order import FirstOrderEstimate, FirstOrderResult


@functools.partial(jax.jit, static_argnames="correlated")
def linearised_at_means(model: Model, correlated: bool = True) -> tuple[Array, Array]:
    """Each margin at the means, and its slopes by independent variables of unit variance."""
    mean, std = model.moments()

    def margins(z: Array) -> tuple[Array, Array]:
        values = jnp.asarray(model.margins_of_inputs(model.layout.by_group((mean + std * z)[:, None])))[:, 0]
        return values, values

    slopes, values = jax.jacfwd(margins, has_aux=True)(jnp.zeros(model.dimension))
    layout, count = model.layout, model.layout.correlated_rows
    if count and correlated:
        first, second = np.argsort(layout.correlated_order)[layout.pairs.T]
        stated = model.theta[layout.correlation_slots]
        pearson = jnp.eye(count).at[first, second].set(stated).at[second, first].set(stated)
        slopes = slopes.at[:, :count].set(slopes[:, :count] @ jnp.linalg.cholesky(pearson))
    return values, slopes


@entry_point
def fosm(problem: Problem) -> FirstOrderResult:
    """β as the margin's mean over its standard deviation, both from its tangent at the means.

    It ignores the distributions' shapes, and changes if the same limit state is written another way.
    """
    record = Record("fosm")
    model = concrete_model(problem)
    values, slopes = jax.device_get(linearised_at_means(model))
    with np.errstate(all="ignore"):
        std = np.linalg.norm(slopes, axis=1)
        beta, alpha = np.where(std > 0, values / std, np.nan), -slopes / std[:, None]
    record.warn(
        "The mean-value index is a rough guide: it is exact only for a linear limit state in normal variables."
    )
    if not np.isfinite(beta).all():
        record.flag(
            "not_converged",
            "A limit state has no slope at the means, or a variance is infinite. Use --method auto.",
        )
    estimates = {
        name: FirstOrderEstimate(pf=float(special.ndtr(-b)), beta=float(b), cov=None, interval=None)
        for name, b in zip(model.limit_states.names, beta, strict=True)
    }
    whole = model.limit_states.system.kind != "name" or len(estimates) > 1
    estimate = system_estimate(model, alpha, beta) if whole else next(iter(estimates.values()))
    return FirstOrderResult(**vars(estimate), **record.fields(), calls=1, limit_states=estimates)
