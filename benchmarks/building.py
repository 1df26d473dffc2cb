"""A made-up ten-storey shear building whose dampers and columns age, shaken at its base in two frequency bands."""

import jax.numpy as jnp
import numpy as np

import reljax as rj

STOREYS = 10
_DRIFT = np.eye(STOREYS) - np.eye(STOREYS, k=-1)


def roof_amplitude(stiffness, mass, damping, t, w):
    k = _DRIFT.T @ (stiffness[:, None] * (1 - 0.004 * t) * _DRIFT)
    c = damping * jnp.exp(-0.02 * t) * _DRIFT.T @ _DRIFT
    response = jnp.linalg.solve(
        k + 1j * w * c - w**2 * mass * jnp.eye(STOREYS), w**2 * mass * jnp.ones(STOREYS, complex)
    )
    return jnp.abs(response[-1])


def first_mode(stiffness, mass, damping, t, low):
    return 17.5 - roof_amplitude(stiffness, mass, damping, t, low)


def second_mode(stiffness, mass, damping, t, high):
    return (
        2.4 + 0.05 * (high - 14) - roof_amplitude(stiffness, mass, damping, t, high)
    )  # the limit varies along the band


BUILDING = rj.Problem(
    {
        "stiffness": rj.LogNormal(mean=1000, cov=0.08, size=STOREYS),
        "mass": rj.Normal(mean=1, std=0.03),
        "damping": rj.LogNormal(mean=20, cov=0.1),
    },
    {"first_mode": first_mode, "second_mode": second_mode},
    time={"t": {"start": 0, "stop": 10, "step": 5}},
    sweep={"low": {"start": 4.2, "stop": 5.2, "step": 0.05}, "high": {"start": 13, "stop": 15, "step": 0.5}},
    title="Ten-storey building with ageing dampers",
)

if __name__ == "__main__":
    print(rj.lifetime(BUILDING, samples=2e4))
