"""What every verb does around its method: load the file, print the result, and set the exit status."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import reljax
from reljax.cli import flags
from reljax.errors import InputError, located
from reljax.examples import PREFIX

if TYPE_CHECKING:
    from reljax import Problem, Result

FLAGGED, BAD_INPUT = 1, 2


@contextmanager
def reporting_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        from reljax.results.blocks import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None


def load(
    file: str,
    assignments: list[str] | None,
    allow_commands: bool = False,
    journal: str | None = None,
    **running: Any,
) -> "Problem":
    values = flags.settings(assignments)
    _keep_compiled_code()
    problem = reljax.load(file, allow_commands=allow_commands)
    if problem._external:
        beside = Path(file.removeprefix(PREFIX)).with_suffix(".journal.jsonl")
        problem = problem.with_runner(journal=journal or beside, **running)
    elif journal:
        raise InputError("--journal keeps the runs of a [solver], and this file has none. Leave it out.")
    elif running.get("workers"):
        problem = problem.with_runner(**running)
    with located(f"{file}: --set"):
        return problem.with_values(values) if values else problem


def answer(compute: Callable[[], "Result"], as_json: bool) -> None:
    with reporting_bad_input():
        try:
            result = compute()
        except reljax.Interrupted as interruption:
            result = interruption.result
        except KeyboardInterrupt:
            print("Interrupted before there was an estimate.", file=sys.stderr)
            raise typer.Exit(130) from None
    print(result.to_json() if as_json else result)
    raise typer.Exit(0 if result.status == "ok" else FLAGGED)


def _keep_compiled_code() -> None:
    """A per-user cache, unless the user has set up JAX's own. Without a writable folder, runs compile anew."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError):
        folder = platformdirs.user_cache_path("reljax", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
