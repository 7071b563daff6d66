"""The base of the library's own searches."""

from typing import Any, Self

from advt_jax.errors import InputError
from advt_jax.guides.guide import Guide
from advt_jax.model.parameters import LABEL
from advt_jax.model.problem import Problem
from advt_jax.search.contract import Planner
from advt_jax.search.engine import Engine

_GUIDE = "_guide"


class TreeSolver(Planner, Engine):
    """A search that can stop at any budget, explain its action, and use a guide."""

    anytime = True

    @property
    def name(self) -> str:
        """Returns the solver's label in results."""
        return vars(self).get(LABEL, "custom")

    @property
    def guide(self) -> Guide | None:
        """Returns the guide, if any. It is set as a parameter is, but is not among `parameters()`."""
        return vars(self).get(_GUIDE)

    def open_ended(self, problem: Problem) -> Self:
        """Returns this solver with room for any budget, since one in seconds can't be foreseen."""
        return self

    def validate(self) -> None:
        super().validate()
        if self.learned is not None and self.parameters().get("random_rollout") is not None:
            raise InputError("a guide and random_rollout would both value the leaves; give one of them")

    def _assign(self, values: dict[str, Any]) -> None:
        self._take_guide(values)
        super()._assign(values)

    def _take_guide(self, values: dict[str, Any]) -> None:
        """A guide that is used takes the place of any earlier `random_rollout`, such as a preset's."""
        guide = values.pop("guide", self.guide)
        if guide is None:
            vars(self).pop(_GUIDE, None)
        elif not isinstance(guide, Guide):
            raise InputError(f"guide must be what `learn` or `Guide.load(file, problem)` returns, not {guide!r}")
        elif guide is not self.guide:
            vars(self)[_GUIDE] = guide
            if "random_rollout" in self.parameters() and not guide.use.is_left_out:
                vars(self)["random_rollout"] = None


def open_ended(solver: Planner, problem: Problem) -> Planner:
    """Returns the solver as an agent uses it."""
    return solver.open_ended(problem) if isinstance(solver, TreeSolver) else solver
