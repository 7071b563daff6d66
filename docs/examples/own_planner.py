"""Compares a planner of your own with ours, on the same episodes. It leaves own_planner.png.

This one is the cross-entropy method over a sequence of actions, which it keeps from step to step.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from matplotlib.figure import Figure

import advt_jax as aj


class CrossEntropy(aj.Planner):
    horizon: int = 30
    rounds: int = 4
    plans: int = 768
    elites: int = 48
    scenarios: int = 8
    spread: float = 0.3  # As a share of each range. `aj.tune` can search for a better one.

    @property
    def budget(self) -> int:
        return self.rounds * self.plans * self.scenarios

    def initial_memory(self, problem: aj.Problem) -> Array:
        space = problem.action_space
        return jnp.tile((space.low + space.high) / 2, (self.horizon, 1))

    def observe(self, problem: aj.Problem, memory: Array, action: Array, observation: Any, seen: Array) -> Array:
        return jnp.concatenate([memory[1:], memory[-1:]])

    def act(self, problem: aj.Problem, memory: Array, situation: Any) -> tuple[Array, Array]:
        space = problem.action_space

        def improve(gaussian: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            (mean, deviation), (plan_key, state_key, model_key) = gaussian, jax.random.split(key, 3)
            noise = jax.random.normal(plan_key, (self.plans, *mean.shape))
            plans = jnp.clip(mean + deviation * noise, space.low, space.high)

            # Every plan meets the same states from the belief, and the same noise.
            rows = jax.random.randint(state_key, (self.scenarios,), 0, self.particles)
            states = jax.tree.map(lambda leaf: leaf[rows], situation.particles)
            keys = jax.random.split(model_key, self.scenarios)
            play = jax.vmap(self.rollout, (None, 0, 0, None, None))
            returns = jax.vmap(lambda plan: play(problem, keys, states, plan, situation.step).mean())(plans)

            elites = plans[jnp.argsort(-returns)[: self.elites]]
            return (elites.mean(axis=0), elites.std(axis=0)), None

        first = memory, jnp.broadcast_to(self.spread * space.width, memory.shape)
        (plan, _), _ = jax.lax.scan(improve, first, jax.random.split(situation.key, self.rounds))
        return plan[0], plan


def main(episodes: int = 32) -> list[aj.Result]:
    table = {"problems": ["triangulation"], "solvers": [CrossEntropy(), "advt-wide"], "episodes": episodes}
    results = aj.sweep(table, "results/own_planner")  # `advt report results/own_planner` gives the paired difference.

    labels = [f"{r.solver}: {r.mean_return:.1f} ± {r.ci95:.1f}, at {1e3 * r.seconds_per_step:.0f} ms" for r in results]
    print(*labels, sep="\n")
    figure = Figure(figsize=(5, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(results[0].returns, results[1].returns, "o")
    axes.axline((0, 0), slope=1, color="grey", linestyle=":")
    axes.set(xlabel=labels[0], ylabel=labels[1], title="each episode's return under both")
    figure.savefig("own_planner.png")
    return results


if __name__ == "__main__":
    main()
