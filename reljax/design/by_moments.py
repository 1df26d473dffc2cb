"""The two design loops of An, Won and Choi (2008), which need no gradient of the model.

`kdrm` (their RBDO I) finds the probabilities by dimension reduction at each design. `surface` (RBDO II) does so at
a fixed set of designs, and optimises on a surface through them. Those runs depend on neither the targets nor the
formulas that follow the solver, so a journal serves any S-N level with no new run.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from scipy import special

from reljax.design.formulations import Formulation
from reljax.design.task import Targets, Task, named_design
from reljax.engine.record import Record
from reljax.engine.solver import Solution, Solver
from reljax.errors import InputError
from reljax.model.external.true_model import TrueModel
from reljax.model.problem import Problem
from reljax.model.standard import Model
from reljax.model.system import require_series
from reljax.reliability.learning import rules, study
from reljax.reliability.learning.active import first_design
from reljax.reliability.learning.populations import Adaptive
from reljax.reliability.learning.surrogate import ROBUST, Surrogate
from reljax.results.probability import Estimate
from reljax.scatter import kdrm
from reljax.surrogates.designs import space_filling
from reljax.surrogates.kriging import Kriging

_DIFFERENCE = 1e-3
_MOST_CYCLES = 60
_DESIGNS_PER_VARIABLE = 15


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Tangent(Formulation):
    """Each branch's β as a plane about `centre`. `members` says which branches add up to each target."""

    centre: Any
    index: Any
    slopes: Any
    members: Any

    def update(self, x: Array, state: Any) -> tuple[Any, Array]:
        return state, jnp.array(0)

    def outputs(self, x: Array, betas: Array, state: Any) -> tuple[Array, Array]:
        log_pf = logsumexp(log_ndtr(-(self.index + (x - self.centre) @ self.slopes)), axis=1, b=self.members)
        # Far from its target, a log probability has no slope; the least β still has.
        nearest = jnp.min(
            jnp.where(self.members > 0, self.index + (x - self.centre) @ self.slopes, jnp.inf), axis=1
        )
        excess = jnp.where(nearest < 0, nearest + log_ndtr(-betas) - log_ndtr(0.0), log_ndtr(-betas) - log_pf)
        return Formulation.outputs(self, x, betas, excess)

    def measures(self, model: Model, betas: Array, state: Any) -> Array:
        return jnp.asarray(state)[:, None]


class MomentDesign:
    """Linearises the indices and solves within a move limit, again and again."""

    def __init__(
        self, problem: Problem, task: Task, targets: Targets, scatter: Any, solver: Solver, on_surface: bool
    ) -> None:
        if task.by_quantile:
            raise InputError(
                'kdrm and surface take a plain cost, not "pf" or a robust bound. Use --method auto.'
            )
        self._split, self._task, self._scatter, self._solver = (
            kdrm.with_split_minima(problem),
            task,
            scatter,
            solver,
        )
        self._problem, self._targets, self._box = problem, targets, (solver.lower, solver.upper)
        self.truth = TrueModel(self._split, 10**7)
        self._indices: Callable[[np.ndarray], np.ndarray] = self._surface() if on_surface else self._by_kdrm

    def _by_kdrm(self, designs: np.ndarray) -> np.ndarray:
        """(designs, branches). Past the reach of a Pearson tail, the index goes on as mean over std."""
        rows = []
        for x in designs:
            self.truth.move_to(self._split.with_values(named_design(self._split, self._task.box.values(x))))
            tails, moments = kdrm.branch_tails(self.truth, 5, 2.0, False)
            plain = np.clip(moments[0] / np.maximum(moments[1], 1e-300), -1e3, 1e3)
            trust = np.clip(6 - np.abs(plain), 0, 1)
            rows.append(plain + trust * np.clip(-special.ndtri(tails) - plain, -1.5, 1.5))
        return np.array(rows)

    def _surface(self) -> Callable[[np.ndarray], np.ndarray]:
        lower, upper = self._box
        if not np.isfinite(upper - lower).all():
            raise InputError("design: a surface needs a lower and an upper bound on every design value.")
        designs = lower + (upper - lower) * space_filling(
            _DESIGNS_PER_VARIABLE * len(lower), len(lower), np.random.default_rng(0)
        )
        trend = "quadratic" if len(lower) <= 10 else "linear"
        surfaces = [
            Kriging.fit(designs, column, trend=trend, kernel="gaussian")
            for column in self._by_kdrm(designs).T
        ]
        return lambda x: np.column_stack([surface.predict(x) for surface in surfaces])

    def solve(self, betas: np.ndarray, starts: np.ndarray, warm: Solution | None = None) -> Solution:
        solver, x, limit, last_move = self._solver, starts[0], 0.2, 0 * starts[0]
        history: list[Any] = []
        for _ in range(_MOST_CYCLES):
            steps = np.diag(np.where(x + _DIFFERENCE > self._box[1], -_DIFFERENCE, _DIFFERENCE))
            index = self._indices(np.vstack([x, x + steps]))
            slopes = (index[1:] - index[0]) / np.diag(steps)[:, None]
            solver.lower, solver.upper = (
                np.maximum(self._box[0], x - limit),
                np.minimum(self._box[1], x + limit),
            )
            solution = solver.solve(
                _Tangent(self._task, betas, self._scatter, x, index[0], slopes, self._members()), x[None], ()
            )
            history = solution.history = [*history, solution.history[-1]]
            move, x = solution.point.x - x, solution.point.x
            if np.abs(move).max() < 1e-4:
                return solution
            limit, last_move = limit * (0.5 if move @ last_move < 0 else 1.0), move
        solution.status = "not_converged"
        return solution

    def _members(self) -> np.ndarray:
        owners = kdrm.owners(self.truth)
        if set(self._targets.names) - set(owners):
            require_series(self._problem._stated.system, owners, kdrm.SERIES_ONLY)
        return np.array(
            [[name == owner or name not in owners for owner in owners] for name in self._targets.names], float
        )


def check_by_learning(problem: Problem, rows: Mapping[str, int], record: Record) -> dict[str, Estimate]:
    """The check of a black box: active learning at the final design, with one surrogate for all limit states."""
    truth, rng = TrueModel(problem, study.MOST_CALLS), np.random.default_rng(record.seed)
    surrogate, estimates = Surrogate(truth, ROBUST), {}
    surrogate.run(first_design(truth.dimension, max(2 * truth.dimension + 1, 9), rng))
    surrogate.fit()
    for name, surrogate.focus in rows.items():
        candidates = study.learn(
            surrogate,
            Adaptive(truth.dimension, rng),
            rules.RULES["reduction"],
            rules.error_below(0.03, 1e-9),
            record,
            0.01,
            False,
        )
        estimates[name] = study.learnt_estimate(candidates)
    study.failed_runs(truth, record, "Their neighbourhoods are counted as failure.")
    record.calls += truth.calls
    return estimates
