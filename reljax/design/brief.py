"""What a design study is asked, and what a solution of the solver means in those terms."""

import dataclasses
from typing import Any

import numpy as np

from reljax.design.task import named_design, read_task
from reljax.engine.solver import Solution
from reljax.model import variants
from reljax.model.external.true_model import TrueModel
from reljax.model.goal import Goal
from reljax.model.problem import Problem
from reljax.model.standard import Model


def _zeros(margins: dict[str, Any]) -> dict[str, Any]:
    return {key.partition(" ")[2]: value for key, value in margins.items()}


def _with_named_placeholders(problem: Problem) -> Problem:
    """A black box's limit states by name only, for the methods that run it from the host."""
    names = [name or "g" for name, _ in problem._stated.formulas]
    if not names:
        truth = TrueModel(problem, 1)
        truth(np.zeros((1, truth.dimension)))
        names = list(truth.names)
    return variants.with_fitted(
        problem, _zeros, (), {f"{i:05} {name}": np.zeros(()) for i, name in enumerate(names)}
    )


class Brief:
    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal
        self.task, self.targets = read_task(
            _with_named_placeholders(problem) if problem._external else problem, goal
        )
        box = self.task.box
        self.bounds = box.position(box.lower), box.position(box.upper)

    def design(self, x: np.ndarray) -> dict[str, Any]:
        box = self.task.box
        values = np.where(
            x <= self.bounds[0], box.lower, np.where(x >= self.bounds[1], box.upper, box.values(x))
        )
        return named_design(self.problem, values)

    def model_at(self, solution: Solution) -> Model:
        model = self.task.margins.with_prepared(
            self.problem.with_values(self.design(solution.point.x))._prepare()
        )
        if self.goal.robust != "bound":
            return model
        offsets = np.zeros(len(model.limit_states.names))
        offsets[-1] = solution.point.objectives.max()
        return dataclasses.replace(model, offsets=offsets)

    def active(self, solution: Solution) -> np.ndarray:
        """By target: whether it holds the design back."""
        count = len(self.targets.names) - self.task.by_quantile
        each = (len(solution.multipliers) - self._plain_count) // max(count, 1)
        pull = (solution.multipliers * solution.scales / solution.objective_scale)[: count * each].reshape(
            count, each
        )
        return np.append(pull.sum(axis=1) > 1e-5, np.ones(int(self.task.by_quantile), bool))

    @property
    def _plain_count(self) -> int:
        return len(self.goal.constraints) + (self.task.robust == "variance")
