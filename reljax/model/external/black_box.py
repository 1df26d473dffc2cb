"""A Python callable that is run as it is, one point at a time."""

import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from reljax.errors import InputError, shorten
from reljax.model.captured import is_library
from reljax.model.numbers import checked_name


class RunFailed(Exception):
    """A run gave no usable output. The message says what it printed."""


class BlackBox:
    """Marks a function as expensive or untraceable: NumPy, SciPy, a solver's API.

    It gets floats and arrays by name. As a Problem's limit state it returns a margin or a dict of margins. As
    its `solver` it returns the `outputs` that expressions then use.

    A journal is tied to the function's code and to the numbers and arrays that it reads by name. Give a `version`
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
        parts = _identity(self._function, set()) if self._version is None else [self._version]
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
                raise RunFailed(f"{name} is {shorten(result[name])}, not a finite number")
            outputs[str(name)] = float(value.item()) if value.size == 1 else value.astype(float).tolist()
        return outputs


def _identity(value: Any, seen: set[int]) -> Iterator[Any]:
    """What decides a function's results, in a form that another process would repeat. Containers are left out:
    they are as often call logs as data."""
    if isinstance(value, int | float | complex | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, functools.partial):
        for part in (value.func, *value.args, *value.keywords.values()):
            yield from _identity(part, seen)
    elif isinstance(value, types.CodeType):
        try:
            yield inspect.getsource(value)
        except OSError:
            yield value.co_code.hex(), value.co_names
            for constant in value.co_consts:
                yield from _identity(constant, seen)
    elif isinstance(value, types.FunctionType) and id(value) not in seen and not is_library(value):
        seen.add(id(value))
        assigned = {
            step.argval
            for step in dis.get_instructions(value)
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF")
        }
        outside = inspect.getclosurevars(value)
        read = [
            part
            for name, part in sorted({**outside.globals, **outside.nonlocals}.items())
            if name not in assigned
        ]
        for part in (value.__code__, *(value.__defaults__ or ()), *read):
            yield from _identity(part, seen)
    elif isinstance(value, types.MethodType) or (
        callable(value) and not is_library(value) and not isinstance(value, type | types.FunctionType)
    ):
        owner = value.__self__ if isinstance(value, types.MethodType) else value
        yield from _identity(
            value.__func__ if isinstance(value, types.MethodType) else type(value).__call__, seen
        )
        yield from (
            f"{key}={part!r}"
            for key, part in sorted(getattr(owner, "__dict__", {}).items())
            if isinstance(part, float)
        )
