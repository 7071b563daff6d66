"""Model predictive path integral control (Williams et al., 2017), as a baseline. It uses only the public contract."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.errors import InputError
from advt_jax.model.problem import Problem, State
from advt_jax.search.contract import Planner, Situation

LIMITS = {
    "horizon": (1, 10_000),
    "simulations": (1, 2**29),
    "rounds": (1, 2**20),
    "scenarios": (1, 2**20),
    "spread": (0, math.inf),
    "correlation": (0, 1),
    "temperature": (0, math.inf),
}


class Mppi(Planner):
    """Perturbs one open-loop plan, and moves it to the mean of the perturbed plans, weighted by their returns.

    It keeps the plan from step to step. It never pays for information, since a plan can't depend on what it will see.

    Attributes:
      horizon: The steps of a plan. The problem's own heuristic, if it has one, values the state after them.
      simulations: The budget of a step: `rounds` × plans × `scenarios`, each played to the horizon.
      rounds: How often the plan is improved in a step.
      scenarios: The states from the belief that every plan of a round meets, with the same noise.
      spread: The deviation of the perturbations, as a share of each range.
      correlation: Of the perturbations, from one step to the next.
      temperature: Of the softmax over returns, as a share of the best return less the median.
    """

    only_mean_reward = True

    horizon: int = 30
    simulations: int = 4096
    rounds: int = 2
    scenarios: int = 8
    spread: float = 0.25
    correlation: float = 0.8
    temperature: float = 0.1

    @property
    def plans(self) -> int:
        return max(self.simulations // (self.rounds * self.scenarios), 2)

    @property
    def budget(self) -> int:
        return self.rounds * self.plans * self.scenarios

    def initial_memory(self, problem: Problem) -> Array:
        """Returns the plan, [horizon, size]."""
        space = problem.action_space
        return jnp.tile((space.low + space.high) / 2, (self.horizon, 1))

    def observe(self, problem: Problem, memory: Array, action: Array, observation: object, seen: Array) -> Array:
        return jnp.concatenate([memory[1:], memory[-1:]])

    def act(self, problem: Problem, memory: Array, situation: Situation) -> tuple[Array, Array]:
        def improve(plan: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
            noise_key, scenario_key = jax.random.split(key)
            plans = self._perturbed(problem, noise_key, plan)
            returns = self._mean_returns(problem, scenario_key, situation, plans)
            lead = returns - returns.max()
            weights = jax.nn.softmax(lead / jnp.maximum(-self.temperature * jnp.median(lead), 1e-30))
            return jnp.tensordot(weights, plans, 1, precision="highest"), (plans[:, 0], returns)

        plan, rounds = jax.lax.scan(improve, memory, jax.random.split(situation.key, self.rounds))
        tried, returns = rounds
        # If the plan's first action is forbidden, the best allowed one of the last round stands in.
        actions = jax.vmap(problem.action_space.clip)(jnp.concatenate([plan[:1], tried[-1]]))
        allowed = jax.vmap(jax.vmap(problem.allowed, (0, None)), (None, 0))(situation.particles, actions).all(axis=1)
        ranking = jnp.where(allowed, jnp.append(jnp.inf, returns[-1]), -jnp.inf)
        return jnp.where(jnp.isfinite(plan[0]), actions[jnp.argmax(ranking)], jnp.nan), plan

    def _perturbed(self, problem: Problem, key: Array, plan: Array) -> Array:
        """Returns variations of the plan, as [plans, horizon, size]. The first is the plan itself."""

        def correlate(previous: Array, fresh: Array) -> tuple[Array, Array]:
            noise = self.correlation * previous + jnp.sqrt(1 - self.correlation**2) * fresh
            return noise, noise

        space = problem.action_space
        fresh = jax.random.normal(key, (self.horizon + 1, self.plans, space.size))
        noise = jax.lax.scan(correlate, fresh[0], fresh[1:])[1].swapaxes(0, 1).at[0].set(0)
        plans = plan + self.spread * (space.high - space.low) * noise
        return jnp.where(space.wraps, plans, jnp.clip(plans, space.low, space.high))

    def _mean_returns(self, problem: Problem, key: Array, situation: Situation, plans: Array) -> Array:
        state_key, noise_key = jax.random.split(key)
        rows = jax.random.randint(state_key, (self.scenarios,), 0, self.particles)
        states = jax.tree.map(lambda leaf: leaf[rows], situation.particles)

        def play(key: Array, state: State, plan: Array) -> Array:
            return self.rollout(problem, key, state, plan, situation.step)

        on_scenarios = jax.vmap(play, (0, 0, None))
        return jax.vmap(on_scenarios, (None, None, 0))(jax.random.split(noise_key, self.scenarios), states, plans).mean(
            1
        )

    def working_bytes(self, problem: Problem) -> int:
        return 4 * self.plans * (self.scenarios + self.horizon * problem.action_space.size)

    def leaf_values(self, problem: Problem) -> str:
        return "none" if type(problem).heuristic is Problem.heuristic else "the problem's"

    def validate(self) -> None:
        super().validate()
        for name, (least, most) in LIMITS.items():
            value = getattr(self, name)
            if isinstance(value, int | float) and not least <= value <= most:  # A batch or a tracer is left alone.
                raise InputError(f"{name} must be from {least} to {most}, not {value}")
