"""What to say when a limit state returns NaN."""

import itertools
from collections.abc import Mapping

import numpy as np

from reljax.engine.record import Record
from reljax.model.standard import Model
from reljax.reliability.failures import inputs_at

_MOST_SHOWN = 12


def input_at(model: Model, u: np.ndarray) -> dict[str, float]:
    return model.layout.by_name(inputs_at(model, u[None])[:, 0])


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
