"""The error for bad input, and the pieces of a good message."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The problem or an option is wrong. The message names the place and the mend."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def shorten(value: object, width: int = 60) -> str:
    """A value quoted for a message, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    choices = list(known)
    typed = str(name)[:100].casefold()
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(typed, by_folded, n=1)
    message = f"unknown {kind} {shorten(name)}."
    if nearest:
        return InputError(f"{message} Did you mean {by_folded[nearest[0]]!r}?")
    if not choices:
        return InputError(f"{message} There are none.")
    return InputError(f"{message} Choose from: {', '.join(choices[:30])}{', ...' * (len(choices) > 30)}.")
