"""Finds where a model's parameters move an *edge*: a place where its outcome jumps, such as the rim of a goal.

A derivative along a particle's path is blind to an edge. So this follows each parameter through the traced model, and
through the states that it moves, to the first comparison, rounding or the like. It errs on the side of finding one.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from advt_jax.model import calls, objective
from advt_jax.model.problem import Problem, State, defines
from advt_jax.xla import jaxprs

Names = frozenset[str]
"""The parameters that a value depends on."""

_JUMPS = dict.fromkeys(("floor", "ceil", "round", "rem"), "a rounding") | {
    "sign": "a sign",
    "stop_gradient": "a stop_gradient",
    "while": "a while_loop",
    "pure_callback": "a callback",
    "custom_vjp_call": "a custom_vjp",
}
_SMOOTH_FUNCTIONS = {"logsumexp", "softmax", "log_softmax", "logaddexp", "isinf", "nan_to_num", "solve", "inv"}
"""JAX's own, whose comparisons and stopped gradients cancel out."""
_CALLS = {"jit", "closed_call", "custom_jvp_call", "remat", "remat2", "checkpoint", "cond", "scan"}


@dataclasses.dataclass(frozen=True)
class Dependence:
    """How a model depends on one parameter.

    Attributes:
      parts: The names of the problem's functions whose results it changes, itself or through the state.
      edges: For each of those in which it moves an edge, a few words on the first.
    """

    parts: frozenset[str]
    edges: dict[str, str]

    def edge_in(self, parts: Iterable[str]) -> str | None:
        return next((self.edges[part] for part in parts if part in self.edges), None)


FILTER = "initial_state", "initial_state_given", "transition", "log_likelihood", "terminal", "allowed"
"""The functions that a belief depends on."""


def dependences(problem: Problem, names: Sequence[str]) -> dict[str, Dependence]:
    """Returns how the model depends on each of these parameters."""
    paths = [path[0].name for path, _ in jax.tree_util.tree_flatten_with_path(problem)[0]]
    parameters = [frozenset({name} & set(names)) for name in paths]
    programs, (state, _) = _traced(problem), calls.shapes(problem)
    nothing: Names = frozenset()
    moved = [nothing] * len(jax.tree.leaves(state))
    while True:  # What one entry of the state depends on reaches the others in later steps.
        flows = {part: _Flow() for part in programs}
        outputs = {}
        for part, program in programs.items():
            inputs = [*parameters, *moved, *moved]
            outputs[part] = flows[part].through(program, inputs + [nothing] * (len(program.invars) - len(inputs)))
        sources = [outputs[part] for part in ("initial_state", "initial_state_given", "transition") if part in outputs]
        grown = [nothing.union(*each) for each in zip(moved, *sources, strict=True)]
        if grown == moved:
            break
        moved = grown

    def of(name: str) -> Dependence:
        edges = {part: f"{flow.edges[name]}, in {part}" for part, flow in flows.items() if name in flow.edges}
        return Dependence(
            frozenset(part for part in programs if name in nothing.union(*outputs[part])).union(edges), edges
        )

    return {name: of(name) for name in names}


def _traced(problem: Problem) -> dict[str, Any]:
    """Returns the jaxprs of the world's functions. The inputs of each begin with the problem and two states."""

    def call(part: str, problem: Problem, state: State, moved: State, key: Array, action: Array, given: Any) -> Any:
        step, (seen, known) = (state, action, moved), given
        functions: dict[str, Callable[[], Any]] = {  # Through `calls`, an equation would lose its line of source.
            "initial_state": lambda: problem.initial_state(key),
            "transition": lambda: problem.transition(key, state, action),
            "observe": lambda: problem.observe(key, *step),
            "reward": lambda: problem.reward(*step),
            "terminal": lambda: problem.terminal(state),
            "allowed": lambda: problem.allowed(state, action),
            "log_likelihood": lambda: problem.log_likelihood(seen, *step),
            "constraint_cost": lambda: problem.constraint_cost(*step),
            "known_at_start": lambda: problem.known_at_start(state),
            "initial_state_given": lambda: problem.initial_state_given(key, known),
        }
        return functions[part]()

    parts = ["initial_state", "transition", "observe", "reward", "terminal", "allowed"]
    parts += [part for part in ("log_likelihood", "known_at_start", "initial_state_given") if defines(problem, part)]
    parts += ["constraint_cost"] * objective.is_constrained(problem)
    state, seen = calls.shapes(problem)[0], calls.own_observation(problem)
    inputs = state, state, calls.key_shape(problem), problem.action_space.low, (seen, calls.known_shapes(problem))
    return {part: jaxprs.body(jax.make_jaxpr(functools.partial(call, part))(problem, *inputs)) for part in parts}


class _Flow:
    """Follows parameters through a jaxpr, and notes the first edge that each meets."""

    def __init__(self) -> None:
        self.edges: dict[str, str] = {}

    def through(self, jaxpr: Any, inputs: list[Names], enclosing: tuple[JaxprEqn, ...] = ()) -> list[Names]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(variables: Any) -> list[Names]:
            return [frozenset() if isinstance(each, Literal) else known.get(each, frozenset()) for each in variables]

        for equation in jaxprs.needed(jaxpr.eqns, jaxpr.outvars)[0]:
            if any(given := read(equation.invars)):
                known.update(zip(equation.outvars, self._step(given, (*enclosing, equation)), strict=True))
        return read(jaxpr.outvars)

    def _step(self, inputs: list[Names], equations: tuple[JaxprEqn, ...]) -> list[Names]:
        equation, names = equations[-1], frozenset().union(*inputs)
        if equation.primitive.name in _CALLS:
            return self._call(inputs, equations)
        if jump := _jump(equation):
            line = jaxprs.users_line(equations)
            self.edges = dict.fromkeys(names, f"{jump} at {line}" if line else jump) | self.edges
        return [names if _is_real(each) else frozenset() for each in equation.outvars]

    def _call(self, inputs: list[Names], equations: tuple[JaxprEqn, ...]) -> list[Names]:
        equation = equations[-1]
        inputs = inputs[equation.primitive.name == "cond" :]
        fixed, carried = jaxprs.scan_counts(equation) if equation.primitive.name == "scan" else (0, 0)
        while True:
            branches = [self.through(inner, inputs, equations) for inner in jaxprs_in_params(equation.params)]
            outputs = [frozenset().union(*each) for each in zip(*branches, strict=True)]
            carry = [old | new for old, new in zip(inputs[fixed : fixed + carried], outputs, strict=False)]
            if carry == inputs[fixed : fixed + carried]:
                return outputs
            inputs = [*inputs[:fixed], *carry, *inputs[fixed + carried :]]


def _jump(equation: JaxprEqn) -> str | None:
    """Names the operation, if a small change of its real inputs can make its result jump, or it has no derivative."""
    name, inputs = equation.primitive.name, equation.invars
    frames = getattr(equation.source_info.traceback, "frames", ())
    if name == "is_finite" or (name == "ne" and inputs[0] is inputs[1]):
        return None
    if any(
        frame.function_name.lstrip("_") in _SMOOTH_FUNCTIONS and jaxprs.is_jaxs(frame.file_name) for frame in frames
    ):
        return None
    if name in _JUMPS:
        return _JUMPS[name]
    return None if any(map(_is_real, equation.outvars)) else "a comparison or a whole number"


def _is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact))
