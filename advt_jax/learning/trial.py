"""Measures the wide search with and without a guide, and the guide's proposals alone, on the same fresh episodes."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from advt_jax.errors import ModelError
from advt_jax.guides import beliefs
from advt_jax.guides.guide import Guide
from advt_jax.model.problem import Problem
from advt_jax.planning.batch import Batch
from advt_jax.planning.preflight import Setup
from advt_jax.planning.results import half_width
from advt_jax.planning.shard import Job
from advt_jax.search.contract import Memory, Planner, Situation
from advt_jax.search.leaves import steps_to_horizon
from advt_jax.search.wide.base import allowed_near
from advt_jax.search.wide.solver import WideSolver

SIMULATIONS = 2**14
ENOUGH_EPISODES, ENOUGH_STEPS = 32, 2000
"""Either is the least that a trial runs, whatever its deadline, since a verdict from less would mean little."""
MOST_EPISODES = 512


class Proposals(Planner):
    """Plays the guide's likeliest proposal, with no search."""

    takes_guide = True

    def act(self, problem: Problem, memory: Memory, situation: Situation) -> tuple[Array, Memory]:
        assert self.learned is not None
        key, particles, steps_left = situation.key, situation.particles, steps_to_horizon(problem, situation.step)
        actions = beliefs.proposed_actions(self.learned, problem, key, particles, steps_left)[0]
        action, _ = allowed_near(problem, jax.random.fold_in(key, 1), particles, actions.T, -jnp.arange(len(actions)))
        return action, memory


def measure(problem: Problem, guide: Guide, seed: int, deadline: float | None) -> dict[str, Any]:
    """Runs episodes until the `deadline` on `time.monotonic`, if there is one."""
    guided, plain = WideSolver(simulations=SIMULATIONS, guide=guide), WideSolver().with_default_budget(problem)
    plain = plain.replace(simulations=min(plain.simulations, SIMULATIONS))
    solvers: dict[str, Planner] = {"without the guide": plain, "with the guide": guided}
    if guide.parts.proposals is not None:
        solvers["proposals alone"] = Proposals(guide=guide)
    setups = {name: Setup.checked(problem, solver) for name, solver in solvers.items()}
    most = MOST_EPISODES if deadline else ENOUGH_EPISODES
    batches = {name: Batch(setup, most) for name, setup in setups.items()}
    returns, done, steps = {name: np.zeros(most) for name in setups}, 0, 0
    together = max(4, *(2 * batch.size for batch in batches.values()))
    while done < most:
        has_enough = done >= ENOUGH_EPISODES or steps >= ENOUGH_STEPS
        if has_enough and (deadline is None or time.monotonic() >= deadline):
            break
        episodes = range(done, min(done + together, most))
        done = episodes.stop
        for name, setup in setups.items():
            for job, record in batches[name].run(Job(setup, seed, episode) for episode in episodes):
                if isinstance(record, ModelError):
                    raise record
                returns[name][job.episode] = record["return"]
                steps += int(record["steps"])
    gains = returns["with the guide"] - returns["without the guide"]
    return {
        "episodes": done,
        "seed": seed,
        "simulations": guided.budget,
        "returns": {name: _interval(values[:done]) for name, values in returns.items()},
        "gain": _interval(gains[:done]),
    }


def _interval(values: np.ndarray) -> list[float]:
    return [float(values.mean()), half_width(values)]
