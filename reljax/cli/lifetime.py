"""`reljax lifetime`."""

from typing import Annotated

import typer

import reljax
from reljax.cli import flags, verb
from reljax.errors import InputError, located


def lifetime(
    file: flags.File,
    method: Annotated[str, typer.Option(metavar="NAME", help="One of: mc, set-theory, metamodel.")] = "mc",
    samples: flags.Samples = None,
    cov: flags.Cov = None,
    time_limit: flags.TimeLimit = None,
    life: Annotated[
        list[str] | None,
        typer.Option(metavar="P", help="Also give the age at this share failed. Repeatable."),
    ] = None,
    surrogate: Annotated[
        str | None, typer.Option(metavar="NAME", help="kriging or quadratic (metamodel).")
    ] = None,
    rank: Annotated[
        str | None, typer.Option(metavar="RULE", help="variance, paper, or a number (metamodel).")
    ] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="Model runs at each time (metamodel).")
    ] = None,
    seed: flags.Seed = 0,
    assignments: flags.Set = None,
    allow_commands: flags.AllowCommands = False,
    workers: flags.Workers = None,
    journal: flags.Journal = None,
    retry_failed: flags.RetryFailed = False,
    as_json: flags.Json = False,
) -> None:
    """How does reliability fall with age?"""

    def compute() -> "reljax.Result":
        if method.lower() != "metamodel" and (surrogate or rank or runs):
            raise InputError("--surrogate, --rank and --runs go with --method metamodel.")
        given = flags.options_for(
            reljax.lifetime,
            method,
            samples=flags.number("--samples", samples),
            cov=flags.number("--cov", cov),
            time_limit=flags.number("--time-limit", time_limit),
            lives=[0.1, *(flags.number("--life", text) for text in life or ())],
            surrogate=surrogate,
            rank=int(rank) if rank and rank.isdecimal() else rank,
            runs=runs,
        )
        problem = verb.load(
            file, assignments, allow_commands, journal, workers=workers, retry_failed=retry_failed
        )
        with located(file):
            return reljax.lifetime(problem, method=method, seed=seed, **given)

    verb.answer(compute, as_json)
