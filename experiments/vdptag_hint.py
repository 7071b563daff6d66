"""A baseline on VDP-Tag as its authors ran it: the root's first action heads for the belief's next mean target.

    python experiments/vdptag_hint.py pomcpow|vomcpow

That action is a hand-written policy, which the library's solvers don't have. This plays the episodes of
comparison.toml with it, to show how much of the published return it explains. A second run resumes.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import advt_jax as aj
from advt_jax.planning import episode as phases
from advt_jax.planning.results import half_width
from advt_jax.search.solver import capacities
from advt_jax.search.tree import empty_tree

EPISODES, SIMULATIONS = 128, 2000


class HintedUniform(aj.ActionWidening):
    heading: float = 0.0

    def propose(self, key: Array, node: aj.NodeView) -> Array:
        first = node.is_root & (node.action_count == 0)
        return jnp.where(first, jnp.array([self.heading, 0]), super().propose(key, node))


class HintedOptimistic(HintedUniform, aj.VoronoiOptimistic):
    pass


@jax.jit
def step(
    problem: aj.Problem, solver: aj.Solver, world: phases.World, ticket: phases.Ticket
) -> tuple[phases.World, phases.Event]:
    mean, idle = world.belief.particles.mean(axis=0), jnp.zeros(2)
    x, y = problem.replace(target_noise=0).transition(jax.random.key(0), mean, idle)[2:] - mean[:2]
    solver = solver.replace(heading=jnp.arctan2(y, x))
    tree = empty_tree(problem, *capacities(solver))
    _, (action, _) = phases.decide(problem, solver, tree, world.belief.particles, ticket, idle, jnp.zeros(8))
    return phases.act(problem, solver.refresh_below, world, ticket, action)


def main(name: str) -> None:
    rule, path = {"pomcpow": HintedUniform, "vomcpow": HintedOptimistic}[name], Path(f"results/hint-{name}.json")
    problem = aj.make_problem("vdptag")
    solver = aj.make_solver(name, problem, actions=rule(), simulations=SIMULATIONS)
    returns = json.loads(path.read_text()) if path.exists() else []
    path.parent.mkdir(exist_ok=True)
    for number in range(len(returns), EPISODES):
        world, event = jax.jit(phases.begin, static_argnums=1)(
            problem, solver.particles, phases.Ticket.issue(0, number, 0)
        )
        rewards: list[float] = []
        while not event.ended:
            world, event = step(problem, solver, world, phases.Ticket.issue(0, number, len(rewards)))
            rewards.append(float(event.reward))
        returns.append(sum(reward * problem.discount**index for index, reward in enumerate(rewards)))
        path.write_text(json.dumps(returns))
    print(f"{np.mean(returns):.1f} ± {half_width(np.array(returns)):.1f} over {len(returns)} episodes")


if __name__ == "__main__":
    main(sys.argv[1])
