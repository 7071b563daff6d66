"""The measurements of against.py, which runs each in a fresh process: `python probes.py FUNCTION NAME`.

They use nothing that commit 7e7f45e lacks, but for the problems, which come from this checkout.
"""

import functools
import importlib.util
import json
import math
import os
import statistics
import sys
import threading
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

LAUNCHED = time.perf_counter()
if sys.argv[1:2] in (["model_step"], ["update"], ["lockstep"]):  # Before JAX starts its threads.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])

import jax  # noqa: E402

IMPORTED = time.perf_counter()

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax import Array  # noqa: E402
from jax.extend.core import jaxprs_in_params  # noqa: E402

import advt_jax as aj  # noqa: E402

ROOT = Path(__file__).parents[2]
Figures = dict[str, float]
ROUNDS, PLANS, SCENARIOS, HORIZON = 2, 256, 8, 30
"""Of the plain MPPI."""


class Homing(aj.Problem):
    """The README's."""

    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])

    def initial_state(self, key: Array) -> Array:
        return 2 * jax.random.normal(key, (2,))

    def transition(self, key: Array, state: Array, action: Array) -> Array:
        return state + action + 0.05 * jax.random.normal(key, (2,))

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return next_state > 0

    def reward(self, state: Array, action: Array, next_state: Array) -> Array:
        return -jnp.abs(next_state).sum()

    def terminal(self, state: Array) -> Array:
        return jnp.abs(state).max() < 0.3


class Blind(Homing):
    """Its belief never needs a rebuild."""

    def observe(self, key: Array, state: Array, action: Array, next_state: Array) -> Array:
        return jnp.int32(0)


def make(name: str) -> Any:
    if name in ("pendulum", "car"):
        return getattr(_module("experiments/wide/control.py"), name)()
    if name in ("cartpole", "triangulation"):
        kind = getattr(_module(f"problems/{name}.py"), {"cartpole": "CartPole"}.get(name, name.title()))
        return kind()
    return {"homing": Homing(), "blind": Blind()}.get(name) or aj.make_problem(name)


def _module(path: str) -> Any:
    specification: Any = importlib.util.spec_from_file_location(Path(path).stem, ROOT / path)
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def model_step(name: str) -> Figures:
    """The time of a default decision over the transitions in it, against the same for a plain MPPI, on one core."""
    problem = make(name)
    solver = aj.make_solver("advt-wide", problem)
    agent, key = aj.Agent(problem, solver), jax.random.key(0)
    inputs = key, jnp.zeros((HORIZON, problem.action_space.size)), jax.device_put(agent.particles)
    mppi = jax.jit(functools.partial(_plain_mppi, problem))
    steps = _transitions(problem, solver), ROUNDS * PLANS * SCENARIOS * HORIZON
    calls: list[Callable[[], Any]] = [agent.act, lambda: mppi(*inputs).block_until_ready()]
    turns = np.array([[timeit.timeit(call, number=2) / 2 for call in calls] for _ in range(30)])[1:] / steps
    return {"a model step, over MPPI's": float(np.median(turns[:, 0] / turns[:, 1]))}


def _plain_mppi(problem: Any, key: Array, plan: Array, particles: Any) -> Array:
    space = problem.action_space

    def play(key: Array, state: Any, actions: Array) -> Array:
        def step(carry: tuple[Any, Array], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
            (state, weight), (key, action) = carry, inputs
            moved = problem.transition(key, state, action)
            later = weight * problem.discount * ~problem.terminal(moved)
            return (moved, later), weight * problem.reward(state, action, moved)

        return jax.lax.scan(step, (state, jnp.ones(())), (jax.random.split(key, HORIZON), actions))[1].sum()

    def improve(plan: Array, key: Array) -> tuple[Array, None]:
        noise_key, state_key, move_key = jax.random.split(key, 3)
        white = jax.random.normal(noise_key, (HORIZON, PLANS, space.size))
        noise = jax.lax.scan(lambda last, fresh: (0.8 * last + 0.6 * fresh,) * 2, white[0], white)[1]
        plans = jnp.clip(plan + 0.25 * (space.high - space.low) * noise.swapaxes(0, 1), space.low, space.high)
        rows = jax.random.randint(state_key, (SCENARIOS,), 0, len(jax.tree.leaves(particles)[0]))
        scenarios = jax.random.split(move_key, SCENARIOS), jax.tree.map(lambda leaf: leaf[rows], particles)
        returns = jax.vmap(lambda one: jax.vmap(play, (0, 0, None))(*scenarios, one).mean())(plans)
        lead = returns - returns.max()
        return jnp.tensordot(jax.nn.softmax(lead / (1e-9 - 0.1 * jnp.median(lead))), plans, 1), None

    return jax.lax.scan(improve, plan, jax.random.split(key, ROUNDS))[0]


def _transitions(problem: Any, solver: Any) -> int:
    """Those of one decision. A rare operation marks each, and the traced program says how often that runs."""

    def transition(self: Any, key: Array, state: Any, action: Array) -> Any:
        mark = jax.lax.cbrt(action[0] + sum(leaf.sum() for leaf in jax.tree.leaves(state)))
        return type(problem).transition(self, key, state, action + 0 * mark)

    def count(jaxpr: Any) -> int:
        marks = sum(math.prod(each.outvars[0].aval.shape) for each in jaxpr.eqns if each.primitive.name == "cbrt")
        inner = ((each, sum(map(count, jaxprs_in_params(each.params)))) for each in jaxpr.eqns)
        return int(marks + sum(each.params.get("length", 1) * total for each, total in inner))

    marked, key = (
        type("Marked", (type(problem),), {"transition": transition})(**problem.parameters()),
        jax.random.key(0),
    )
    state = jax.eval_shape(lambda: aj.init(marked, solver, key))
    return count(jax.make_jaxpr(lambda state: aj.plan(marked, solver, state, key))(state).jaxpr)


def launch(solver: str) -> Figures:
    agent = aj.Agent(Homing(), aj.make_solver(solver, Homing()))
    agent.observe(agent.act(), [1, 0])
    seconds = time.perf_counter() - LAUNCHED
    return {"launch to the first act and observe, s": seconds, "in imports of JAX": seconds / (IMPORTED - LAUNCHED)}


def compiling(name: str) -> Figures:
    problem, started = make(name), time.perf_counter()
    aj.Agent(problem, aj.make_solver("advt-wide", problem)).act()
    return {"compiling advt-wide, s": time.perf_counter() - started}


def learning(name: str) -> Figures:
    """Compiling is the time in which any thread traces, lowers or compiles. The round is timed after the end."""
    from advt_jax.learning.fitting.stages import Stage

    spans: list[tuple[float, float]] = []
    stages, iterate = [], Stage.iterate

    def note_span(event: str, start_time: float, end_time: float, **details: Any) -> None:
        spans.append((start_time, end_time))

    def note_stage(stage: Stage, progress: float) -> None:
        stages.append(stage)
        iterate(stage, progress)

    jax.monitoring.register_event_time_span_listener(note_span)
    Stage.iterate = note_stage  # type: ignore[assignment, method-assign]
    aj.learn(make(name), iterations=2, progress=False)
    busy = reached = 0.0
    for start, end in sorted(spans):
        busy, reached = busy + max(end - max(start, reached), 0), max(reached, end)
    rounds = timeit.repeat(lambda: iterate(stages[-1], 0.5), number=1, repeat=9)
    return {"learn compiles, s": busy, "a round of beliefs, s": statistics.median(rounds)}


def update(name: str) -> Figures:
    problem = make(name)
    episodes = aj.evaluate(problem, aj.make_solver("advt-wide", problem), episodes=4).episodes
    return {"the default filter, ms a step": 1e3 * episodes["update_seconds"].sum() / episodes["steps"].sum()}


def lockstep(name: str) -> Figures:
    """The processor time of Python's threads. XLA runs a batch in lockstep on threads of its own."""
    problem, lanes, spent = make(name), 1024, []
    policy = aj.Policy(particles=256, refresh_below=0, batching="lockstep")
    aj.evaluate(problem, policy, episodes=lanes, batch_size=lanes)

    def run(thread: threading.Thread, run: Any = threading.Thread.run) -> None:
        run(thread)
        spent.append(time.thread_time())

    threading.Thread.run = run  # type: ignore[assignment, method-assign]
    started = time.thread_time()
    result = aj.evaluate(problem, policy, episodes=2 * lanes, batch_size=lanes)
    rounds = result.episodes["steps"].sum() / result.live_share / lanes
    return {"Python's ms for a round of 1,024": 1e3 * (time.thread_time() - started + sum(spent)) / rounds}


def cores(name: str) -> Figures:
    """Whole runs at 2,000 simulations a step."""
    problem = make(name)
    solver = aj.make_solver("advt", problem, simulations=2000)

    def run(batch_size: int) -> float:
        started = time.perf_counter()
        result = aj.evaluate(problem, solver, episodes=64, batch_size=batch_size)
        return time.perf_counter() - started - result.compile_seconds

    run(2)
    return {"two cores over one": statistics.median(run(1) / run(2) for _ in range(5))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2])))
