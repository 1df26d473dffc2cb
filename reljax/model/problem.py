"""The Problem: what the user states, checked, and turned into a Model."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from reljax import options
from reljax.engine.precision import cast_floats, in_float64, is_traced, require_x64_if_traced
from reljax.errors import InputError, located, shorten, unknown
from reljax.expressions.parser import Expression
from reljax.expressions.tokens import normal_name
from reljax.model import formulas
from reljax.model.design_variables import DesignVariable, read_design_variable
from reljax.model.distributions.distribution import CUT_KEYS, Distribution
from reljax.model.external.black_box import BlackBox
from reljax.model.external.program import Program
from reljax.model.external.runner import External, RunOptions, external_of
from reljax.model.goal import read_goal
from reljax.model.grids import Grid, read_bands
from reljax.model.limit_states import UNNAMED, LimitStates, Traced, Untraceable, trace
from reljax.model.numbers import check_entries, checked_name, number
from reljax.model.parameters import check_diagnosis, lay_out
from reljax.model.standard import Model, Prepared, prepare

MAX_TOKENS_IN_ALL = 200_000
_MOST_ROOTS = 100
_MOST_WORKERS = 256

FormulaLike = str | Callable[..., Any]


class Problem:
    """Uncertain inputs and the limit states on them. A margin at or below zero is a failure.

    Args:
        variables: Name to distribution.
        limit_states: A function of one sample whose parameters are names of the problem, written in
            `jax.numpy`, that returns a margin or a dict of named margins. Or an expression. Or a dict of these.
            Or a BlackBox.
        correlation: Pearson correlations, as `{("a", "b"): 0.5}` or a matrix over all variables.
        constants: Name to number or array.
        design: Name to `{"lower": ..., "upper": ..., "start": ...}`, or to a number.
        define: Name to expression or function, or to `{"solve": ..., "between": [a, b]}` for a root.
        functions: Name to a JAX function that expressions may call, such as `SNCurve.as_function()`.
        responses: Outputs for `reljax.response`, stated as limit states are.
        time, sweep: Name to `{"start": ..., "stop": ..., "step": ...}` or to points. A margin must hold at each.
        system: "series" (the default), "parallel", or a rule such as "g1 and (g2 or g3)".
        optimize: The keys of the [optimize] table, for `reljax.optimize`.
        solver: A BlackBox with `outputs`, or the keys of the [solver] table. Expressions may use its outputs.
        title: Free text.
    """

    @in_float64
    def __init__(
        self,
        variables: Mapping[str, Distribution],
        limit_states: FormulaLike | BlackBox | Mapping[str, FormulaLike] | None = None,
        *,
        correlation: Any = None,
        constants: Mapping[str, Any] | None = None,
        design: Mapping[str, Any] | None = None,
        define: Mapping[str, Any] | None = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        responses: Mapping[str, FormulaLike] | FormulaLike | None = None,
        time: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Any] | None = None,
        system: str | None = None,
        optimize: Mapping[str, Any] | None = None,
        solver: BlackBox | Mapping[str, Any] | None = None,
        title: str = "",
    ) -> None:
        if not isinstance(title, str):
            raise InputError(f"title: expected text in quotes, not {shorten(title)}.")
        self._title = title
        self._table_of: dict[str, str] = {}
        self._variables = self._read_table("variables", variables, _read_distribution)
        if not self._variables:
            raise InputError("variables: a problem needs at least one variable.")
        self._constants = self._read_table("constants", constants, number)
        self._design: dict[str, DesignVariable] = self._read_table("design", design, read_design_variable)
        definitions = self._read_table("define", define, lambda value: value)
        self._functions = self._read_table("functions", functions, _read_function)
        self._tested_ranges = {
            n: f.function.tested_range
            for n, f in self._functions.items()
            if hasattr(f.function, "tested_range")
        }
        stated_grids = {
            "time": self._read_table("time", time, read_bands),
            "sweep": self._read_table("sweep", sweep, read_bands),
        }
        self._grids = tuple(
            Grid(name, table == "time", bands)
            for table, named in stated_grids.items()
            for name, bands in named.items()
        )
        if sum(len(bands) for bands in stated_grids["time"].values()) > 1:
            raise InputError("time: give one grid. Others go in [sweep].")
        self._run_options = RunOptions()
        self._external = self._read_external(limit_states, solver)
        self._stated = self._read_formulas(
            definitions, None if isinstance(limit_states, BlackBox) else limit_states, system
        )
        self._responses = self._read_outputs("responses", responses)
        if self._external:
            self._check_external(self._external)
        self._layout, self._correlations = lay_out(
            self._variables, dict(self.values), self._definitions, self._table_of, correlation
        )
        with located("optimize"):
            self._goal = {} if optimize is None else formulas.keyed(optimize, optional=None)
            if "minimize" in self._goal:
                read_goal(self._goal, self._table_of)
        self._prepared: Prepared | None = None
        self._check_values()

    @property
    def title(self) -> str:
        return self._title

    @property
    def variables(self) -> Mapping[str, Distribution]:
        return MappingProxyType(self._variables)

    @property
    def values(self) -> Mapping[str, Any]:
        """The constants and the design values."""
        values = {**self._constants, **{name: entry.start for name, entry in self._design.items()}}
        return MappingProxyType({name: value.copy()[()] for name, value in values.items()})

    @in_float64
    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Problem":
        """A copy with other constants or design values. It shares this problem's compiled code."""
        copy = self._copy(_constants=dict(self._constants), _design=dict(self._design), _prepared=None)
        current = self.values
        for written, stated in {**(values or {}), **named}.items():
            name = normal_name(written)
            if self._table_of.get(name) in ("variables", "define", "solver", "functions", "time", "sweep"):
                raise InputError(
                    f"{name} is in [{self._table_of[name]}]; only a constant or design value can be set."
                )
            if name not in current:
                raise unknown("constant or design value", name, current)
            with located(name):
                value = number(stated)
                if value.shape != np.shape(current[name]):
                    raise InputError(f"expected shape {np.shape(current[name])}, not {value.shape}.")
            if name in self._design:
                copy._design[name] = self._design[name]._replace(start=value)
            else:
                copy._constants[name] = value
        copy._check_values()
        return copy

    def with_runner(
        self,
        *,
        executor: Any = None,
        workers: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        retry_failed: bool | None = None,
    ) -> "Problem":
        """A copy that says how its black box is run.

        Args:
            executor: Any `concurrent.futures.Executor`, or a Dask `Client`. Threads unless given.
            workers: Runs at a time, and so the points that a method chooses each round.
            journal: A file to which each finished run is added at once. A run found there is not repeated.
            retry_failed: Repeat the journal's failed runs.
        """
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {shorten(executor)}.")
        capacity = getattr(executor, "_max_workers", None)
        if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
            capacity = min(max(sum(executor.nthreads().values()), 1), _MOST_WORKERS)
            executor = executor.get_executor(pure=False)
        workers = capacity if workers is None else options.whole("workers", workers, most=_MOST_WORKERS)
        given: dict[str, Any] = {
            "executor": executor,
            "workers": workers,
            "journal": journal and Path(journal),
            "retry_failed": retry_failed,
        }
        return self._copy(
            _run_options=dataclasses.replace(
                self._run_options, **{k: v for k, v in given.items() if v is not None}
            )
        )

    def _copy(self, **changes: Any) -> "Problem":
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy

    def __repr__(self) -> str:
        names = ", ".join(list(self._variables)[:8]) + ", ..." * (len(self._variables) > 8)
        return f"<Problem {shorten(self._title) + ' ' if self._title else ''}in {names}>"

    # Reading what was stated

    def _read_table(self, table: str, stated: Any, read: Callable[[Any], Any]) -> dict[str, Any]:
        if stated is not None and not isinstance(stated, Mapping):
            raise InputError(f"{table}: expected a table of names, not {shorten(stated)}.")
        check_entries(table, len(stated or ()))
        entries = {}
        for written, value in (stated or {}).items():
            with located(table):
                name = checked_name(written)
            with located(f"{table}.{name}"):
                if name in self._table_of:
                    raise InputError(
                        f"the name is already used in [{self._table_of[name]}]. Rename one of the two."
                    )
                self._table_of[name], entries[name] = table, read(value)
        return entries

    def _read_external(self, limit_states: Any, solver: Any) -> External | None:
        if isinstance(limit_states, BlackBox):
            if solver is not None:
                raise InputError("solver: the limit state is already a black box. Keep one of the two.")
            with located("limit state"):
                return external_of(limit_states, list(self._table_of), gives_margins=True)
        if solver is None:
            return None
        with located("solver"):
            model = (
                solver if isinstance(solver, BlackBox | Program) else Program(solver, Path(), allowed=True)
            )
            external = external_of(model, list(self._table_of), gives_margins=False)
        self._read_table("solver", dict.fromkeys(model._outputs), lambda _: None)
        return external

    def _check_external(self, external: External) -> None:
        needed = formulas.needed_for(external.names, self._definitions)
        for name, formula in needed:
            if not external.gives_margins and set(formula.names) & set(external.model._outputs):
                raise InputError(f"solver: its input {name} depends on its own output. Break the cycle.")
        if not external.gives_margins and not self._stated.formulas and not self._responses:
            raise InputError(
                'limit_states: there is none. Add one in the outputs of the solver: g = "limit - stress".'
            )

    def _as_external(self) -> External | None:
        """For the methods that take any callable: a lone function that cannot be traced is a black box too."""
        if self._external is None and len(self._stated.formulas) == 1:
            formula = self._stated.formulas[0][1]
            try:
                self._trace()
            except Untraceable:
                if not isinstance(formula, formulas.PythonFormula):
                    raise
                return External(
                    BlackBox(formula.function), formula.keywords, formula.names, gives_margins=True
                )
        return self._external

    def _read_formulas(self, define: dict[str, Any], limit_states: Any, system: Any) -> LimitStates:
        inputs = [name for name in self._table_of if name not in define and name not in self._functions]
        definitions = dict(self._functions)
        for name, stated in define.items():
            with located(f"define.{name}"):
                definitions[name] = formulas.read_definition(name, stated, self._table_of, inputs)
        if sum(isinstance(formula, formulas.Root) for formula in definitions.values()) > _MOST_ROOTS:
            raise InputError(f"define: there are more than the limit of {_MOST_ROOTS} roots.")
        self._definitions = formulas.in_order(definitions)
        margins = self._read_outputs("limit_states", limit_states)
        size = sum(formulas.size_of(formula) for _, formula in (*self._definitions, *margins))
        if size > MAX_TOKENS_IN_ALL:
            raise InputError(
                f"the expressions pass the limit of {MAX_TOKENS_IN_ALL:,} tokens in all. Use vectors."
            )
        if system is not None and not isinstance(system, str):
            raise InputError(
                f'system.failure: expected text such as "g1 and (g2 or g3)", not {shorten(system)}.'
            )
        return LimitStates(self._definitions, tuple(margins), system, grids=self._grids)

    def _read_outputs(self, table: str, stated: Any) -> formulas.Definitions:
        outputs, offered = [], [known for known in self._table_of if known not in self._functions]
        check_entries(table, len(stated) if isinstance(stated, Mapping) else 1)
        for written, formula in (
            stated if isinstance(stated, Mapping) else {} if stated is None else {UNNAMED: stated}
        ).items():
            name = normal_name(str(written))
            with located(f"{table}.{name}" if name else table[:-1].replace("_", " ")):
                outputs.append((name, formulas.read_formula(formula, self._table_of, offered)))
        return tuple(outputs)

    # From numbers to a model

    def _theta(self) -> Any:
        stated = (
            value for distribution in self._variables.values() for value in distribution._given.values()
        )
        numbers = [
            *self.values.values(),
            *(v for v in stated if not isinstance(v, Expression)),
            self._correlations,
        ]
        return (jnp if is_traced(numbers) else np).concatenate([value.reshape(-1) for value in numbers])

    def _check_values(self) -> None:
        """Plain parameters were checked when stated. Expressions, cuts and correlations need computing."""
        keys = [item for v in self._layout.variables for item in v.parameters]
        if self._layout.correlated_rows or any(
            isinstance(s, Expression) or key in CUT_KEYS for key, s in keys
        ):
            self._prepare()

    def _prepare(self) -> Prepared:
        if self._prepared is not None:
            return self._prepared
        prepared, diagnosis = prepare(self._layout, self._theta())
        if not is_traced((prepared, diagnosis)):
            check_diagnosis(self._layout, diagnosis, self._correlations)
            self._prepared = prepared
        return prepared

    def _goal_with(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        replaced = {"beta", "reliability"} if changes.keys() & {"beta", "reliability"} else set()
        replaced |= {"weight", "mean_cap"} if "robust" in changes else set()
        merged = {**{key: value for key, value in self._goal.items() if key not in replaced}, **changes}
        return {key: value for key, value in merged.items() if value is not None}

    @in_float64
    def _trace(self, dtype: Any = np.float64, stated: LimitStates | None = None) -> tuple[Traced, list[Any]]:
        stated = stated or self._stated
        if not stated.formulas:
            raise InputError(
                'limit_states: there is none. Add one whose margin fails at or below zero: g = "R - S".'
            )
        outputs = (
            tuple((name, ()) for name in self._external.model._outputs)
            if self._external and stated is self._stated
            else ()
        )
        return trace(stated, (*self._layout.signature, *outputs), dtype)

    @in_float64
    def _model(self, dtype: Any = np.float64, stated: LimitStates | None = None) -> Model:
        """With `stated`, the model of other outputs of the same inputs."""
        if stated is None and self._external:
            raise InputError(
                "this method cannot run a black box. Use auto, active, ak-mcs, kernel-is, form or mc."
            )
        traced, constants = self._trace(dtype, stated)
        require_x64_if_traced(constants)
        prepared = self._prepare()
        if dtype != np.float64:
            prepared = cast_floats(jax.device_get(prepared), dtype)
        return Model(self._layout, traced, prepared, constants)


def concrete_model(problem: Problem, dtype: Any = np.float64) -> Model:
    model = problem._model(dtype)
    if is_traced(model):
        raise InputError(
            "this method cannot run under jax.jit, jax.grad or jax.vmap. FORM and inverse FORM can."
        )
    return model


def _read_function(stated: Any) -> formulas.NamedFunction:
    if not callable(stated):
        raise InputError(f"expected a function, not {shorten(stated)}.")
    return formulas.NamedFunction(stated)


def _read_distribution(stated: Any) -> Distribution:
    if not isinstance(stated, Distribution):
        raise InputError(
            f"expected a distribution such as reljax.Normal(mean=1, std=0.1), not {shorten(stated)}. "
            "A fixed number goes in constants."
        )
    return stated
