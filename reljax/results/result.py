"""What every result has: a status, its warnings, and a text and a JSON form."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reljax.results.blocks import Block, as_text
from reljax.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """`status` is "ok", or the reason not to trust the result; `warnings` say what to do about it."""

    method: str
    status: str
    warnings: tuple[str, ...]
    seed: int | None
    seconds: float
    title: str = ""
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """Plain data. A number that is not finite becomes None."""
        return {**plain(self), "format_version": FORMAT_VERSION}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False, indent=2)

    def _blocks(self) -> list[Block]:
        return []

    def _all_blocks(self) -> list[Block]:
        verdict = "ok" if self.status == "ok" else f"FLAGGED ({self.status})"
        seed = "" if self.seed is None else f", seed {self.seed}"
        footer = f"Status: {verdict}. Method {self.method}{seed}, {self.seconds:.2f} s."
        return [self.title, *self._blocks(), footer, *(f"Warning: {warning}" for warning in self.warnings)]

    def __repr__(self) -> str:
        return as_text(self._all_blocks())


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `result` is the estimate so far."""

    def __init__(self, result: Result) -> None:
        super().__init__(f"the estimate so far:\n\n{result}")
        self.result = result


def plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {
            f.name: plain(getattr(value, f.name))
            for f in dataclasses.fields(value)
            if not f.name.startswith("_")
        }
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "dtype"):
        return plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
