"""`reljax optimize`."""

from typing import Annotated

import typer

import reljax
from reljax.cli import flags, verb
from reljax.errors import located


def optimize(
    file: flags.File,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="One of: auto, pma, ria, sora, sampling, kdrm, surface, metamodel, deterministic, fosm, worst-case.",
        ),
    ] = "auto",
    starts: Annotated[int, typer.Option(metavar="N", help="Designs to start from at once.")] = 4,
    seed: flags.Seed = 0,
    assignments: flags.Set = None,
    max_calls: flags.MaxCalls = None,
    allow_commands: flags.AllowCommands = False,
    workers: flags.Workers = None,
    journal: flags.Journal = None,
    retry_failed: flags.RetryFailed = False,
    as_json: flags.Json = False,
) -> None:
    """Which design is best and safe?"""

    def compute() -> "reljax.Result":
        problem = verb.load(
            file, assignments, allow_commands, journal, workers=workers, retry_failed=retry_failed
        )
        with located(file):
            return reljax.optimize(
                problem,
                method=method,
                starts=starts,
                seed=seed,
                **flags.options_for(reljax.optimize, method, max_calls=max_calls),
            )

    verb.answer(compute, as_json)
