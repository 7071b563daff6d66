"""How well an agent keeps `act(seconds=...)` in a control loop: `python experiments/speed/deadlines.py`.

Run it on an idle machine.
"""

import time
import warnings
from typing import Any

import jax
import numpy as np
from benchmark import table

import advt_jax as aj

CASES: list[tuple[str, str, dict[str, Any]]] = [
    ("pushbox2d", "advt", {}),
    ("pushbox2d", "advt-wide", {"simulations": 512, "max_depth": 2}),
    ("cartpole", "advt-wide", {}),
]
STEPS = {0.001: 500, 0.003: 500, 0.01: 500, 0.1: 100}
"""By the deadline."""


def latencies(agent: aj.Agent, seconds: float, steps: int) -> np.ndarray:
    """[2, steps]. Of `act`, and of `act` and `observe` together."""
    problem = agent.problem

    @jax.jit
    def world(number: int, state: Any, action: Any) -> Any:
        keys = jax.random.split(jax.random.key(number), 3)
        moved = problem.transition(keys[0], state, action)
        return moved, problem.observe(keys[1], state, action, moved), problem.terminal(moved)

    rows, lasted = [], 0
    for number in range(steps):
        if not lasted:
            state = problem.initial_state(jax.random.key(steps + number))
            agent.reset()
        started = time.perf_counter()
        action = agent.act(seconds=seconds)
        acted = time.perf_counter() - started
        state, observation, ended = jax.device_get(world(number, state, action))
        lasted = 0 if ended or lasted + 1 == problem.horizon else lasted + 1
        started = time.perf_counter()
        if lasted:
            agent.observe(action, observation)
        rows.append((acted, acted + time.perf_counter() - started))
    return np.transpose(rows)


def main() -> None:
    rows = []
    for name, solver, settings in CASES:
        problem = aj.make_problem(name)
        for seconds, steps in STEPS.items():
            agent = aj.Agent(problem, aj.make_solver(solver, problem, **settings))
            agent.compile()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                times = latencies(agent, seconds, steps)
            warned = any("deadline" in str(each.message) for each in caught)
            quantiles = (" / ".join(f"{1e3 * value:.3g}" for value in np.quantile(row, [0.5, 0.99])) for row in times)
            label = ", ".join([name, solver, *(f"{key}={value}" for key, value in settings.items())])
            kept = f"{np.mean(times[0] <= 1.1 * seconds):.1%}"
            rows.append([label, f"{1e3 * seconds:g}", kept, "yes" if warned else "no", *quantiles])
    table(["agent", "deadline, ms", "in time", "warned", "act, ms", "with observe, ms"], rows)


if __name__ == "__main__":
    main()
