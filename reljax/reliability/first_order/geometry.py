"""What a design point says: where it is, which variables matter, and how the surface bends there."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from reljax.engine.compiling import compile_quickly
from reljax.engine.derivatives import hessian, value_and_gradient
from reljax.engine.precision import is_traced
from reljax.model.standard import Model
from reljax.reliability.first_order.searches import Found
from reljax.results.first_order import DesignPoint

MOST_FOR_CURVATURE = 2000


@jax.jit
def _inputs_and_importance(model: Model, u: Array, alpha: Array) -> tuple[Array, Array]:
    # Under correlation α belongs to no one variable. Der Kiureghian's γ is the same direction taken in z.
    gamma = model.gradient_in_z(alpha[:, None])[:, 0]
    return jnp.concatenate(model.inputs(u[:, None]))[:, 0], gamma**2 / jnp.sum(gamma**2)


def design_point(model: Model, point: Found) -> DesignPoint:
    parts: Any = (*_inputs_and_importance(model, point.u, point.alpha), point.u, point.alpha)
    traced = is_traced(parts)
    x, importance, u, alpha = map(model.layout.by_name, parts if traced else jax.device_get(parts))
    return DesignPoint(
        beta=point.beta if traced else float(point.beta), x=x, u=u, alpha=alpha, importance=importance
    )


def _hessian(model: Model, row: Array, u: Array) -> Array:
    return hessian(functools.partial(model.margin, row), u)


def curvatures(model: Model, row: int, point: Found) -> np.ndarray:
    """Principal curvatures, least first. Positive where the surface bends into the failure region."""
    scaled = np.asarray(compile_quickly(_hessian)(model, np.int64(row), point.u)) / np.linalg.norm(
        point.gradient
    )
    if not np.isfinite(scaled).all():
        return np.full(model.dimension - 1, np.nan)
    tangents = np.linalg.qr(point.alpha[:, None], mode="complete")[0][:, 1:]
    return np.linalg.eigvalsh(tangents.T @ scaled @ tangents)


def _margin_by_parameter(model: Model, row: Array, u: Array) -> Array:
    return value_and_gradient(
        lambda change: model.changed(change).margin(row, u), jnp.zeros(len(model.layout.parameter_slots))
    )[1]


def beta_derivatives(model: Model, row: int, point: Found) -> np.ndarray:
    """dβ/dθ = (∂g/∂θ)/|∇g|, from differentiating g(u*, θ) = 0. The point's own motion is along the surface."""
    return np.asarray(compile_quickly(_margin_by_parameter)(model, np.int64(row), point.u)) / np.linalg.norm(
        point.gradient
    )
