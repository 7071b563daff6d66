"""Turns a traced program into one that the kernel's emitter can compile.

A value is *fixed* if it follows from parameters and constants alone. Fixed work that is large, or that the emitter
lacks, is done once, before the kernel. Other operations that it lacks are rewritten as loops. Parts of the program
that need neither are left as they are, and are not traced again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal

from advt_jax.xla import jaxprs
from advt_jax.xla.jaxprs import Program, Step
from advt_jax.xla.kernel import support

Fixed = Callable[[], Any] | None
"""Computes a fixed value outside the kernel. None stands for a value that varies."""

LARGE = 512
"""XLA aborts on a constant of 10,000 bytes in the kernel, so an array of more entries than this must be an input."""

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_CONTROL = "while", "scan", "cond", "custom_linear_solve"
_MARKS = "copy", "xla_metadata_value"  # What `barrier` is made of, which has to stay where it is.
_FREE = "broadcast_in_dim", "iota", "empty", "empty2"  # Cheaper to repeat than to store.


class Obstacle(NamedTuple):
    """An operation that keeps a program out of the kernel."""

    operation: str
    line: str | None


def rewrite(program: Program, fixed: Sequence[Fixed]) -> tuple[Step, list[Obstacle]]:
    """Returns a function with the program's results, and what still keeps it out of the kernel."""
    rewriter = _Rewriter()
    return rewriter.program(program, fixed)[0] or _as_it_is(program), list(dict.fromkeys(rewriter.obstacles))


def shielded(value: Any) -> Any:
    """Hides a large value from XLA, which would otherwise move it into the kernel if it is a constant."""
    return jax.lax.optimization_barrier(jnp.asarray(value)) if jnp.size(value) > LARGE else value


class _Rewriter:
    """Each method returns None in place of a function if nothing has to change."""

    def __init__(self) -> None:
        self.obstacles: list[Obstacle] = []
        self._enclosing: list[JaxprEqn] = []

    def program(self, program: Program, inputs: Sequence[Fixed]) -> tuple[Step | None, list[Fixed]]:
        jaxpr = jaxprs.body(program)
        constants = {variable: shielded(value) for variable, value in jaxprs.constants(program).items()}
        fixed = {variable: _given(value) for variable, value in constants.items()}
        fixed.update(zip(jaxpr.invars, inputs, strict=True))

        def lookup(variable: Any) -> Fixed:
            return _given(variable.val) if isinstance(variable, Literal) else fixed[variable]

        replaced = {}
        for position, equation in enumerate(jaxpr.eqns):
            self._enclosing.append(equation)
            step, outputs = self._equation(equation, list(map(lookup, equation.invars)))
            self._enclosing.pop()
            fixed.update(zip(equation.outvars, outputs, strict=True))
            if step := _without_large_literals(equation, step):
                replaced[position] = step

        def run(*arguments: Any) -> list[Any]:
            values = constants | dict(zip(jaxpr.invars, arguments, strict=True))
            jaxprs.run(jaxpr.eqns, values, replaced)
            return [jaxprs.read(values, variable) for variable in jaxpr.outvars]

        changed = replaced or any(jaxprs.size(variable) > LARGE for variable in constants)
        return run if changed else None, list(map(lookup, jaxpr.outvars))

    def _equation(self, equation: JaxprEqn, inputs: list[Any]) -> tuple[Step | None, list[Fixed]]:
        name, varying = equation.primitive.name, [None] * len(equation.outvars)
        if name in _CALLS:
            step, outputs = self.program(equation.params[_CALLS[name]], inputs)
            return jax.jit(step) if step and name == "jit" else step, outputs
        if all(inputs) and not equation.effects and name not in _MARKS:
            results = functools.cache(lambda: jaxprs.bind(equation, *(value() for value in inputs)))
            if any(map(_is_heavy, jaxprs.nested(equation))):
                values = list(map(shielded, results()))
                return lambda *_: values, list(map(_given, values))
            return None, [functools.partial(lambda index: results()[index], index) for index in range(len(varying))]
        if name in _CONTROL:
            return getattr(self, f"_{name}")(equation, inputs), [*varying]
        if support.is_emitted(equation):
            return None, [*varying]
        if rule := support.rewriting(equation):
            # Rewriting the rule's own program moves its fixed part out too, such as a matrix's transpose.
            shapes = map(jaxprs.shape_of, equation.invars)
            return self._always(jax.make_jaxpr(rule)(*shapes), inputs), [*varying]
        self.obstacles.append(Obstacle(name, jaxprs.users_line(self._enclosing)))
        return None, [*varying]

    def _always(self, program: Program, inputs: Sequence[Fixed]) -> Step:
        return self.program(program, inputs)[0] or _as_it_is(program)

    def _bodies(self, *programs: tuple[Program, Sequence[Fixed]]) -> list[Step] | None:
        """Rewrites the parts of a loop or branch, each with the inputs that it starts with. The others vary."""
        steps = [
            self.program(program, [*inputs, *[None] * (len(jaxprs.body(program).invars) - len(inputs))])[0]
            for program, inputs in programs
        ]
        whole = [step or _as_it_is(program) for step, (program, _) in zip(steps, programs, strict=True)]
        return whole if any(steps) else None

    def _while(self, equation: JaxprEqn, inputs: list[Fixed]) -> Step | None:
        first = equation.params["cond_nconsts"]
        second = first + equation.params["body_nconsts"]
        parts = self._bodies(
            (equation.params["cond_jaxpr"], inputs[:first]), (equation.params["body_jaxpr"], inputs[first:second])
        )
        if parts is None:
            return None

        def loop(*values: Any) -> Sequence[Any]:
            def running(carry: list[Any]) -> Any:
                return parts[0](*values[:first], *carry)[0]

            def advance(carry: list[Any]) -> list[Any]:
                moved = parts[1](*values[first:second], *carry)
                if not (lanes := jaxprs.body(equation.params["cond_jaxpr"]).outvars[0].aval.shape):
                    return list(moved)
                # Under vmap each lane has a condition of its own, and keeps its values once that fails.
                flags, axes = running(carry), tuple(range(len(lanes)))
                return [
                    jax.lax.select(jax.lax.broadcast_in_dim(flags, jnp.shape(old), axes), new, old)
                    for new, old in zip(moved, carry, strict=True)
                ]

            return jax.lax.while_loop(lambda carry: jnp.any(running(carry)), advance, list(values[second:]))

        return loop

    def _scan(self, equation: JaxprEqn, inputs: list[Fixed]) -> Step | None:
        parameters, (first, carried) = equation.params, jaxprs.scan_counts(equation)
        if (parts := self._bodies((parameters["jaxpr"], inputs[:first]))) is None:
            return None

        def loop(*values: Any) -> Sequence[Any]:
            def advance(carry: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
                results = list(parts[0](*values[:first], *carry, *row))
                return results[:carried], results[carried:]

            options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
            carry, rows = jax.lax.scan(advance, list(values[first:][:carried]), values[first + carried :], **options)
            return [*carry, *rows]

        return loop

    def _cond(self, equation: JaxprEqn, inputs: list[Fixed]) -> Step | None:
        branches = equation.params["branches"]
        if platforms := equation.params.get("branches_platforms"):  # From `lax.platform_dependent`.
            index = next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)
            step = self._always(branches[index], inputs[1:])
            return lambda _, *values: step(*values)
        parts = self._bodies(*((branch, inputs[1:]) for branch in branches))
        return None if parts is None else lambda index, *values: jax.lax.switch(index, parts, *values)

    def _custom_linear_solve(self, equation: JaxprEqn, inputs: list[Fixed]) -> Step:
        """Keeps the solve alone. The other three parts serve derivatives."""
        counts = equation.params["const_lengths"]
        start = counts.matvec + counts.vecmat

        def needed(values: Sequence[Any]) -> list[Any]:
            return [*values[start : start + counts.solve], *values[sum(counts) :]]

        step = self._always(equation.params["jaxprs"].solve, needed(inputs))
        return lambda *values: step(*needed(values))


def _is_heavy(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _FREE:
        return False
    known = name in _CALLS or name in _CONTROL or support.is_emitted(equation)
    return not known or any(jaxprs.size(variable) > LARGE for variable in equation.outvars) or _holds_large(equation)


def _holds_large(equation: JaxprEqn) -> bool:
    """A loop over a large array is worth doing once."""
    return equation.primitive.name in _CONTROL and any(jaxprs.size(variable) > LARGE for variable in equation.invars)


def _without_large_literals(equation: JaxprEqn, step: Step | None) -> Step | None:
    """JAX may write a constant into the equation that uses it."""
    large = {
        index: shielded(variable.val)
        for index, variable in enumerate(equation.invars)
        if isinstance(variable, Literal) and jaxprs.size(variable) > LARGE
    }
    if not large:
        return step
    apply = step or functools.partial(jaxprs.bind, equation)
    return lambda *values: apply(*(large.get(index, value) for index, value in enumerate(values)))


def _given(value: Any) -> Fixed:
    return lambda: value


def _as_it_is(program: Program) -> Step:
    return lambda *values: jax.core.eval_jaxpr(jaxprs.body(program), list(jaxprs.constants(program).values()), *values)
