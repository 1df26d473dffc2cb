"""A Python callable that is run as it is, one point at a time."""

import dis
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from reljax.errors import InputError, shorten
from reljax.model import captured
from reljax.model.numbers import checked_name


class RunFailed(Exception):
    """A run gave no usable output. The message says what it printed."""


class BlackBox:
    """Marks a function as expensive or untraceable: NumPy, SciPy, a solver's API.

    It gets floats and arrays by name. As a Problem's limit state it returns a margin or a dict of margins. As
    its `solver` it returns the `outputs` that expressions then use.

    A journal is tied to the function's code and to the values that it reads. Give a `version`
    to say yourself when the model has changed, as when it reads a file.
    """

    def __init__(
        self, function: Callable[..., Any], *, outputs: Sequence[str] = (), version: str | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"BlackBox takes a function, not {shorten(function)}.")
        self._function, self._version = function, version
        self._outputs = tuple(map(checked_name, [outputs] if isinstance(outputs, str) else outputs))

    def _fingerprint(self) -> str:
        parts = _identity(self._function) if self._version is None else [self._version]
        return hashlib.sha256("\n".join(map(str, parts)).encode()).hexdigest()

    def _run(self, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
        result = self._function(*arguments, **keywords)
        if not isinstance(result, Mapping):
            values = result if len(self._outputs) > 1 else [result]
            result = dict(zip(self._outputs or ["g"], values, strict=True))
        outputs: dict[str, Any] = {}
        for name in self._outputs or result:
            value = np.asarray(result[name])
            if not value.size or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
                raise RunFailed(
                    f"{name} is {shorten(result[name])}, not a finite margin such as capacity - demand"
                )
            outputs[str(name)] = float(value.item()) if value.size == 1 else value.astype(float).tolist()
        return outputs


def _identity(function: Callable[..., Any]) -> Iterator[Any]:
    """What decides a function's results, in a form that another process would repeat.

    What the code itself may change is left out, since that is a counter or a log and not the model.
    """
    reached = captured.snapshot([function])
    if captured.UNWATCHED in reached:
        raise InputError(
            "this BlackBox reads too much to tell when it has changed. Give it a `version` for its journal."
        )
    functions = [
        item.value
        for item in reached.values()
        if isinstance(item, captured.Same) and isinstance(item.value, types.FunctionType)
    ]
    codes = [code for own in functions if not captured.is_library(own) for code in _nested(own.__code__)]
    steps = [step for code in codes for step in dis.get_instructions(code)]
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")}
    sets_items, appends = (
        any(step.opname == "STORE_SUBSCR" for step in steps),
        any(step.argval == "append" for step in steps),
    )
    for code in codes:
        yield _source(code)
    containers = {path for path, item in reached.items() if isinstance(item, captured.Length)}
    for path, item in reached.items():
        inside = [reached[path[:end]] for end in range(1, len(path)) if path[:end] in containers]
        is_log = appends and (
            isinstance(item, captured.Flat) or any(container.is_list for container in inside)
        )
        is_counter = sets_items and bool(inside) and isinstance(item, str) and item.isdigit()
        if (
            isinstance(item, str | tuple)
            and path not in containers
            and not (is_log or is_counter or assigned.intersection(path))
        ):
            yield item


def _nested(code: types.CodeType) -> list[types.CodeType]:
    return [
        code,
        *(inner for part in code.co_consts if isinstance(part, types.CodeType) for inner in _nested(part)),
    ]


def _source(code: types.CodeType) -> Any:
    """The text, which a new Python version leaves alone. The constants tell apart lambdas that share a line."""
    constants = [part for part in code.co_consts if isinstance(part, int | float)]
    try:
        return inspect.getsource(code), constants
    except OSError:
        return code.co_code.hex(), code.co_names, constants
