"""Looks for mistakes in a problem by running it on random episodes."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import AdvtError, first_line
from advt_jax.model import calls, objective
from advt_jax.model.horizon import step_limit
from advt_jax.model.likelihood_check import likelihood_disagreement
from advt_jax.model.precision import swallowed_steps
from advt_jax.model.problem import Problem, State, defines
from advt_jax.model.signatures import check_signatures, half_constraint
from advt_jax.xla.leaves import real_leaves, unwrapped

EPISODES, STEPS = 256, 20


@dataclasses.dataclass(frozen=True)
class Findings:
    """What `check` found. Errors need mending; warnings may be meant."""

    errors: list[str]
    warnings: list[str]
    traceable: bool = True

    @property
    def ok(self) -> bool:
        return not self.errors

    def __str__(self) -> str:
        lines = [f"error: {text}" for text in self.errors] + [f"warning: {text}" for text in self.warnings]
        return "\n".join([*lines, f"{len(self.errors)} error(s), {len(self.warnings)} warning(s)"])


class _Steps(NamedTuple):
    """Steps of random episodes, stacked."""

    key: Array
    state: State
    action: Array
    next_state: State
    observation: Array


def check_model(problem: Problem, seed: int) -> Findings:
    """Checks a problem's signatures, values, randomness, likelihood and gradients."""
    try:
        check_signatures(problem)
    except AdvtError as error:
        return Findings([str(error)], [], traceable=False)
    key = calls.model_key(problem, jax.random.key(seed))
    steps, running = _sample(problem, key)
    findings = Findings([missing] if (missing := half_constraint(problem)) else [], [])
    if not running.any():
        barred = ", or forbids every action drawn" * defines(problem, "allowed")
        findings.warnings.append(f"every start that initial_state drew is terminal{barred}, so episodes have no steps")
        running = jnp.arange(running.size) < EPISODES
    steps = jax.tree.map(lambda leaf: leaf[np.flatnonzero(running)], steps)

    findings.errors.extend(_values_not_finite(problem, steps))
    findings.warnings.extend(_ignored_keys(problem, steps))
    if not findings.ok:
        return findings
    findings.errors.extend(_forgotten_start(problem, steps))
    if coarse := list(swallowed_steps(problem, steps.key, steps.state, steps.action, steps.next_state)):
        findings.warnings.extend(coarse)  # Rounding would also make the likelihood look wrong.
    elif defines(problem, "log_likelihood"):
        errors, warnings = likelihood_disagreement(problem, key, steps.state, steps.action, steps.next_state)
        findings.errors.extend(errors)
        findings.warnings.extend(warnings)
    elif calls.is_continuous(steps.observation):
        findings.warnings.append("observations are continuous and log_likelihood is missing, so beliefs are blurred")
    _check_gradients(problem, steps, findings)
    return findings


@jax.jit
def _sample(problem: Problem, key: Array) -> tuple[_Steps, Array]:
    """Random steps, some at the corners and the centre of the action space, and which are from live states."""
    space = problem.action_space

    def step(carry: tuple[State, Array], key: Array) -> tuple[tuple[State, Array], tuple[_Steps, Array]]:
        state, running = carry
        keys = jax.random.split(key, 5)
        action, kind = space.sample(keys[0]), jax.random.uniform(keys[1])
        corner = jnp.where(action > (space.low + space.high) / 2, space.high, space.low)
        action = jnp.where(kind < 0.1, corner, jnp.where(kind < 0.2, space.clip(jnp.zeros(space.size)), action))
        moved = calls.transition(problem, keys[2], state, action)
        taken = _Steps(keys[4], state, action, moved, calls.observe(problem, keys[3], state, action, moved))
        return (moved, running & ~calls.terminal(problem, moved) & calls.is_finite(moved)), (
            taken,
            running & calls.allowed(problem, state, action),
        )

    def episode(key: Array) -> tuple[_Steps, Array]:
        start_key, key = jax.random.split(key)
        state = calls.initial_state(problem, start_key)
        keys = jax.random.split(key, min(STEPS, step_limit(problem)))
        return jax.lax.scan(step, (state, ~calls.terminal(problem, state)), keys)[1]

    return jax.tree.map(
        lambda leaf: leaf.reshape(len(leaf) * EPISODES, *leaf.shape[2:]),
        jax.vmap(episode, out_axes=1)(jax.random.split(key, EPISODES)),
    )


def _everything(problem: Problem, step: _Steps) -> dict[str, Any]:
    """Each function's result on one step, in the order in which a fault would spread."""
    key, state, action, moved, observation = step
    fit = (
        calls.log_likelihood(problem, observation, state, action, moved) if defines(problem, "log_likelihood") else 0.0
    )
    return {
        "1 initial_state": calls.initial_state(problem, key),
        "2 transition": (moved, calls.transition(problem, key, state, action)),
        "3 observe": (observation, calls.observe(problem, key, state, action, moved)),
        "4 reward": calls.reward(problem, state, action, moved),
        "5 log_likelihood": jnp.maximum(fit, 0),
        "6 heuristic": jnp.where(calls.terminal(problem, moved), 0, calls.heuristic(problem, key, moved)),
        "7 constraint_cost": objective.costs(problem, state, action, moved) if objective.is_constrained(problem) else 0,
    }


def _values_not_finite(problem: Problem, steps: _Steps) -> Iterator[str]:
    for label, results in jax.jit(jax.vmap(_everything, (None, 0)))(problem, steps).items():
        name = label.partition(" ")[2]
        if (where := _first_failure(results, steps)) and (name != "heuristic" or defines(problem, name)):
            yield f"{name} returned NaN or infinity" + (where if name != "initial_state" else "")
            if name in ("initial_state", "transition", "observe"):
                return  # The later functions were given its NaN.
    if defines(problem, "first_action") and calls.first_action(problem, steps.key[0], steps.state)[1]:
        yield "first_action returned NaN or infinity"
    if defines(problem, "belief_reward"):
        count = len(steps.action)
        for kind, weights in ("broad", jnp.full(count, 1 / count)), ("certain", jnp.zeros(count).at[0].set(1)):
            if not jnp.isfinite(objective.reading_reward(problem, steps.next_state, weights, jnp.zeros(()))):
                yield f"belief_reward returned NaN or infinity for a {kind} belief"


def _forgotten_start(problem: Problem, steps: _Steps) -> Iterator[str]:
    def kept(key: Array) -> Array:
        known = calls.known_at_start(problem, calls.initial_state(problem, key))
        again = calls.known_at_start(problem, calls.initial_state_given(problem, jax.random.fold_in(key, 1), known))
        return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(jnp.allclose, known, again))))

    if defines(problem, "known_at_start") and not jax.jit(jax.vmap(kept))(steps.key).all():
        yield "initial_state_given draws states of which known_at_start gives something other than what was known"


def _ignored_keys(problem: Problem, steps: _Steps) -> Iterator[str]:
    draw = jax.jit(jax.vmap(_everything, (None, 0)))
    first, second = (
        draw(problem, steps),
        draw(problem, steps._replace(key=jax.vmap(jax.random.fold_in, (0, None))(steps.key, 1))),
    )
    for label in "1 initial_state", "2 transition", "3 observe":
        pairs = zip(real_leaves(first[label]), real_leaves(second[label]), strict=True)
        if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            yield f"{label.partition(' ')[2]} ignores its key; that is right only if it is meant to have no noise"


def _check_gradients(problem: Problem, steps: _Steps, findings: Findings) -> None:
    functions: dict[str, Callable[..., Any]] = {
        "transition": lambda p, s, step: calls.transition(p, step.key, s.state, s.action),
        "reward": lambda p, s, step: calls.reward(p, s.state, s.action, s.next_state),
    }
    if defines(problem, "heuristic"):
        functions["heuristic"] = lambda p, s, step: calls.heuristic(p, step.key, s.state)
    for name, function in functions.items():

        def gradient(step: _Steps, function: Callable[..., Any] = function) -> Any:
            def total(p: Problem, s: _Steps) -> Array:
                return sum(
                    (
                        leaf.sum(dtype=float)
                        for leaf in jax.tree.leaves(function(p, s, step))
                        if calls.is_continuous(leaf)
                    ),
                    jnp.zeros(()),
                )

            return calls.is_finite(jax.grad(total, (0, 1), allow_int=True)(problem, step._replace(key=jnp.zeros(()))))

        try:
            finite = jax.jit(jax.vmap(gradient))(steps)
        except Exception as error:
            findings.warnings.append(
                f"{name} can't be differentiated, which planning doesn't need: {first_line(error)}"
            )
            continue
        if where := _first_failure(jnp.where(finite, 0.0, jnp.nan), steps):
            findings.errors.append(
                f"the gradient of {name} is not finite{where}; planning is unharmed, "
                "and a norm or square root at 0 is the usual cause"
            )


def _first_failure(results: Any, steps: _Steps) -> str:
    """Describes the first step whose results aren't finite, if there is one."""
    failing = np.flatnonzero(~jax.vmap(lambda result, _: calls.is_finite(result))(results, steps.action))
    if not failing.size:
        return ""
    state, action = jax.tree.map(
        lambda leaf: np.asarray(unwrapped(leaf[failing[0]]).real, float).round(4).tolist(), (steps.state, steps.action)
    )
    return f" on {failing.size} of {len(steps.action)} steps, first for the state {state} and the action {action}"
