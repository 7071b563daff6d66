"""`advt-wide` with a `policy`: the search suggests actions, and rollouts of the controller judge them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError
from advt_jax.guides.use import Use
from advt_jax.model import calls, objective
from advt_jax.model.fingerprint import digest, value_digest
from advt_jax.model.parameters import plain
from advt_jax.model.problem import Problem
from advt_jax.model.signatures import check_signatures
from advt_jax.search.contract import Memory, PlanInfo, Planner, Situation
from advt_jax.search.engine import Code, engine
from advt_jax.search.explanation import Explanation
from advt_jax.search.tree_solver import TreeSolver
from advt_jax.search.wide.controller.improvement import PARTICLES, ROLLOUTS, Improvement
from advt_jax.search.wide.search import SearchMemory
from advt_jax.search.wide.solver import WideSolver
from advt_jax.search.wide.tree.explaining import with_plan
from advt_jax.xla.compiling import abstract, size_in_bytes

SUGGESTED_SITES = 4
"""How many of the root's best sites contend, beside the search's own action."""
_CONTROLLER = "_controller"


class ControlledMemory(NamedTuple):
    search: SearchMemory
    controller: Memory
    action: Array  # The latest, to explain.


class ControlledSolver(WideSolver):
    """Plays the controller's action, unless another one clearly earns more when the controller goes on from it."""

    anytime = False

    @property
    def controller(self) -> Planner:
        controller: Planner = vars(self)[_CONTROLLER]
        return controller

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.risk is not None:
            raise InputError("a controller's rollouts are judged by their mean, so give a risk or a policy, not both")
        check_controller(problem, self.controller)

    def leaf_values(self, problem: Problem) -> str:
        return "rollouts of the controller"

    def working_bytes(self, problem: Problem) -> int:
        lane = PARTICLES * size_in_bytes(calls.shapes(problem)) + size_in_bytes(self._controllers_memory(problem))
        return super().working_bytes(problem) + 8 * ROLLOUTS * lane

    def users_code(self, problem: Problem) -> Code:
        return engine(self.controller).users_code(problem)

    def memory(self, problem: Problem) -> Memory:
        action = jax.eval_shape(jnp.zeros_like, problem.action_space.low)
        return ControlledMemory(super().memory(problem), self._controllers_memory(problem), action)

    def follow(self, problem: Problem, memory: Memory, event: Array, action: Array, observation: Array) -> Memory:
        return memory._replace(
            search=super().follow(problem, memory.search, event, action, observation),
            controller=engine(self.controller).follow(problem, memory.controller, event, action, observation),
        )

    def plan(
        self, problem: Problem, memory: Memory, situation: Situation, start: Any, stop: Any
    ) -> tuple[Array, Memory, PlanInfo]:
        found, search, info = super().plan(problem, memory.search, situation, start, stop)
        own, remembered, own_info = engine(self.controller).plan(problem, memory.controller, situation, 0, 0)
        suggested = jnp.concatenate([found[None], search.ranked_sites[:SUGGESTED_SITES]])
        key = calls.model_key(problem, jax.random.fold_in(situation.key, 1))
        choice = Improvement(problem, self.controller, remembered, situation).choose(key, own, suggested)
        info = info._replace(
            value=choice.value,
            visits=choice.visits,
            depth=choice.depth,
            fault=info.fault | own_info.fault,
            fault_action=jnp.where(own_info.fault != 0, own_info.fault_action, info.fault_action),
        )
        return choice.action, ControlledMemory(search, remembered, choice.action), info

    def explain(self, problem: Problem, memory: Memory, info: PlanInfo, levels: int = 1) -> Explanation:
        return with_plan(super().explain(problem, memory.search, info, levels), memory.action, info)

    def _controllers_memory(self, problem: Problem) -> Memory:
        return engine(self.controller).memory(problem)


def with_controller(problem: Problem, solver: Planner, controller: Planner) -> Planner:
    """Returns the solver on top of the controller, or as it is if its guide has been measured to beat that one."""
    if not isinstance(solver, WideSolver):
        raise InputError(f"{solver.name} can't use a policy; advt-wide can")
    check_controller(problem, controller)
    if solver.guide is not None and solver.guide.use != Use.CONTROLLER:
        beaten = solver.guide.report.get("trial", {}).get("controller", {})
        if beaten.get("digest") == controller_digest(problem, controller):
            return solver
    controlled = ControlledSolver(name=solver.name, guide=solver.guide, **solver.parameters())
    vars(controlled)[_CONTROLLER] = controller
    return controlled


def check_controller(problem: Problem, controller: Planner) -> None:
    """Raises `InputError` unless rollouts and learning can play the controller on this problem."""
    if isinstance(controller, TreeSolver):
        raise InputError(f"{controller.name} is a tree search, which is too slow to serve as a policy")
    check_signatures(problem)
    if objective.is_constrained(problem):
        raise InputError("a controller's rollouts don't keep a limit on cost, so give a cost_limit or a policy")
    engine(controller).check_code(problem)
    controller.check(problem)


def controller_digest(problem: Problem, controller: Planner) -> list[str]:
    """Returns what tells controllers apart: their code and their values, but not their names."""
    code, values = engine(abstract(controller)).users_code(abstract(problem)), plain(controller.parameters())
    return [value_digest(controller), *(digest(*each, also=values) for each in code.values())]
