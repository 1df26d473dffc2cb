"""Ways to turn "P[g <= 0] is small enough" into smooth constraints on the design.

Each gives, for every target, a few measures that must not be negative. Inner problems are solved in `update` and
held still in `outputs`. By the envelope theorem that leaves the gradient exact, with no loop differentiated.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax.design.task import Task
from reljax.engine.derivatives import norm
from reljax.engine.gaussian import tails_of
from reljax.engine.roots import find_root
from reljax.model.distributions.marginals import STATIC
from reljax.model.standard import Model
from reljax.reliability.first_order.fosm import linearised_at_means
from reljax.reliability.first_order.searches import hlrf, worst_on_sphere

TRACKED = 4  # points followed for each target; each is a constraint, so two equal worst points make no kink


def smooth_step(t: Any) -> Any:
    """From 0 to 1 between -1 and 1. A kernel with tails would swamp a steep side of the distribution."""
    t = t.clip(-1, 1)
    return 0.5 + t * (15 / 16 - t * t * (5 / 8 - 3 / 16 * t * t))


def at_means(model: Model) -> Array:
    return jnp.asarray(model.margins_of_inputs(model.layout.by_group(model.moments()[0][:, None])))[:, 0]


def balanced_normals(dimension: int, count: int, seed: int) -> np.ndarray:
    """Opposite pairs of normals with exact variance, which get a linear objective's moments right."""
    half: np.ndarray = np.random.default_rng(seed).normal(
        size=(dimension, min(count, max(4 * 10**6 // dimension, 4 * dimension)) // 2)
    )
    if half.shape[1] > 2 * dimension:
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


@dataclass(frozen=True)
class Formulation:
    """`scatter` is a fixed sample of u for the objective's mean and variance."""

    task: Task
    betas: Any
    scatter: Any

    def update(self, x: Array, state: Any) -> tuple[Any, Array]:
        return state, jnp.array(1)

    def measures(self, model: Model, betas: Array, state: Any) -> Array:
        """(targets, measures)."""
        raise NotImplementedError

    def moments(self, plain: Model) -> tuple[Array, Array]:
        values = plain.margins(self.scatter)[0]
        return values.mean(), values.var()

    def outputs(self, x: Array, betas: Array, state: Any) -> tuple[Array, Array]:
        task = self.task
        model, plain = task.at(x)
        measures, values = self.measures(model, betas, state), at_means(plain)
        objectives, constraints = values[:1], values[1:]
        if task.by_quantile:
            objectives, measures = -measures[-1], measures[:-1]
        elif task.robust == "weighted":
            mean, variance = self.moments(plain)
            objectives = (task.robust_value * mean + (1 - task.robust_value) * variance)[None]
        elif task.robust == "variance":
            mean, variance = self.moments(plain)
            objectives, constraints = variance[None], jnp.append(constraints, task.robust_value - mean)
        return objectives, jnp.concatenate([measures.ravel(), constraints])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AtMeans(Formulation):
    """Margins at the means, less an allowance: none, β Σ|∂g/∂x|σ (Jung and Lee's eq. 5), or β σ_g (eq. 7)."""

    allowance: str = field(metadata=STATIC)

    def measures(self, model: Model, betas: Array, state: Any) -> Array:
        if self.allowance == "deterministic":
            margins = at_means(model)
        else:
            margins, slopes = linearised_at_means(model, correlated=self.allowance == "fosm")
            spread = jax.vmap(norm)(slopes) if self.allowance == "fosm" else jnp.abs(slopes).sum(axis=1)
            return jax.vmap(lambda row, beta: model.select(row, margins - beta * spread))(
                self.task.rows, betas
            )[:, None]
        return jax.vmap(lambda row: model.select(row, margins))(self.task.rows)[:, None]

    def moments(self, plain: Model) -> tuple[Array, Array]:
        values, slopes = linearised_at_means(plain)
        return values[0], slopes[0] @ slopes[0]


class Tracked(NamedTuple):
    """By (target, point). For RIA, β = base + g/slope to first order.

    Searches always start from `anchor`. Started from their last ends, they would merge during a long step
    and lose a worst point, which the solver would then exploit.
    """

    anchor: Any
    u: Any
    base: Any
    slope: Any


def tracked_from(u: np.ndarray) -> Tracked:
    return Tracked(u, u, np.zeros(u.shape[:-1]), np.ones(u.shape[:-1]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FirstOrder(Formulation):
    """PMA: the least margin on the sphere |u| = β. With `by_index`, RIA: HL-RF's β less the target.

    With no `search_calls` the points stay where they are, which is one cycle of SORA.
    """

    search_calls: Any
    by_index: bool = field(metadata=STATIC)

    @property
    def _on_spheres(self) -> slice:
        """A bound on the objective has no index, so RIA too finds it on a sphere."""
        return slice(len(self.betas) - self.task.by_quantile if self.by_index else 0, None)

    def update(self, x: Array, state: Tracked) -> tuple[Tracked, Array]:
        model = self.task.at(x)[0]

        def worst(row: Array, beta: Array, start: Array) -> tuple[Tracked, Array]:
            found = worst_on_sphere(functools.partial(model.margin, row), start, beta, self.search_calls)
            return Tracked(start, found.u, jnp.zeros(()), jnp.ones(())), found.calls

        def nearest(row: Array, _: Array, start: Array) -> tuple[Tracked, Array]:
            margin = functools.partial(model.margin, row)
            found, origin = hlrf(margin, start, self.search_calls), margin(0 * start)
            usable = (
                jnp.isfinite(found.beta) & (found.beta * jnp.sign(origin) > -1e-6) & (norm(found.u) < 1e3)
            )
            # With no design point in reach, all that is known is which side the origin is on.
            base, slope = (
                jnp.where(usable, found.beta, 40 * jnp.sign(origin)),
                jnp.where(usable, norm(found.gradient), jnp.inf),
            )
            return Tracked(start, jnp.where(usable, found.u, start), base, slope), found.calls

        parts = [
            jax.vmap(jax.vmap(search, (None, None, 0)))(
                self.task.rows[rows], self.betas[rows], state.anchor[rows]
            )
            for search, rows in ((nearest, slice(self._on_spheres.start)), (worst, self._on_spheres))
            if len(self.betas[rows])
        ]
        if not parts:
            return state, jnp.array(1)
        new, calls = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        return new, calls.sum() + calls.size

    def measures(self, model: Model, betas: Array, state: Tracked) -> Array:
        on_sphere = (jnp.arange(len(betas)) >= self._on_spheres.start)[:, None]
        stretch = jnp.abs(betas)[:, None] / jnp.maximum(jnp.linalg.norm(state.u, axis=-1), 1e-300)
        points = state.u * jnp.where(on_sphere, stretch, 1.0)[..., None]
        margins = jax.vmap(jax.vmap(model.margin, (None, 0)))(self.task.rows, points)
        return jnp.where(on_sphere, margins, state.base + margins / state.slope - betas[:, None])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampled(Formulation):
    """The margin's quantile at Φ(-β), from common random numbers, with the step of its CDF smoothed.

    `u` is (targets, dimension, samples), `weight` its importance weights, and `width` the smoothing in units of g.
    """

    u: Any
    weight: Any
    width: Any

    def update(self, x: Array, state: Any) -> tuple[Any, Array]:
        return state, jnp.array(self.weight.size)

    def measures(self, model: Model, betas: Array, state: Any) -> Array:
        def quantile(g: Array, weight: Array, width: Array, beta: Array) -> Array:
            def excess(q: Array) -> Array:
                return jnp.log(weight @ smooth_step((q - g) / width) + 1e-300) - jnp.log(tails_of(beta)[1])

            return find_root(excess, g.min() - 2 * width, g.max() + 2 * width)

        return jax.vmap(quantile)(
            sampled_margins(model, self.task.rows, self.u), self.weight, self.width, betas
        )[:, None]


@jax.jit
def sampled_margins(model: Model, rows: Array, u: Array) -> Array:
    def one(pair: tuple[Array, Array]) -> Array:
        return model.select(pair[0], model.margins_of_inputs(model.inputs(pair[1])))

    return jax.lax.map(one, (rows, u))
