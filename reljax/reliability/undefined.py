"""What to say when a limit state returns NaN."""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from reljax.model.standard import Model
from reljax.results.record import Record

_MOST_SHOWN = 12


@jax.jit
def _inputs(model: Model, u: jax.Array) -> jax.Array:
    return jnp.concatenate(model.inputs(u[:, None]))[:, 0]


def input_at(model: Model, u: np.ndarray) -> dict[str, float]:
    return model.layout.by_name(np.asarray(_inputs(model, u)))


def describe_input(point: Mapping[str, float]) -> str:
    shown = ", ".join(f"{name} = {value:.6g}" for name, value in itertools.islice(point.items(), _MOST_SHOWN))
    return shown + ", ..." * (len(point) > _MOST_SHOWN)


def flag_undefined(record: Record, count: int, point: Mapping[str, float], consequence: str) -> None:
    record.flag(
        "undefined",
        f"A limit state was NaN at {count:,} samples, such as {describe_input(point)}. {consequence} Look for "
        "sqrt, log or a power of a negative number, 0/0, or a root outside its bracket. Then mend the limit "
        "state, or choose a distribution that excludes such values.",
    )
