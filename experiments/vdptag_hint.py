"""A baseline on VDP-Tag as its authors ran it: the root's first action heads for the belief's next mean target.

    python experiments/vdptag_hint.py pomcpow|vomcpow

That action is a hand-written policy, which the library's solvers don't have. This plays the episodes of
comparison.toml with it, to show how much of the published return it explains. A second run resumes.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import advt_jax as aj

EPISODES, SIMULATIONS = 128, 2000


def hinted(rule: Any) -> Any:
    class Hinted(rule):
        heading: float = 0.0

        def propose(self, key: Array, node: aj.NodeView) -> Array:
            first = node.is_root & (node.action_count == 0)
            return jnp.where(first, jnp.array([self.heading, 0]), super().propose(key, node))

    return Hinted


class Chasing(aj.Solver):
    def plan(self, problem: Any, memory: Any, situation: Any, start: Any, stop: Any) -> Any:
        mean = situation.particles.mean(axis=0)
        x, y = problem.replace(target_noise=0).transition(jax.random.key(0), mean, jnp.zeros(2))[2:] - mean[:2]
        return aj.Solver.plan(self.replace(heading=jnp.arctan2(y, x)), problem, memory, situation, start, stop)


def main(name: str) -> None:
    problem = aj.make_problem("vdptag")
    plain = aj.make_solver(name, problem, simulations=SIMULATIONS)
    rules = {"actions": hinted(type(plain.actions))(), "observations": plain.observations}
    solvers = [plain, Chasing(name=f"{name} with a hint", **rules, **plain.parameters())]
    for result in aj.sweep({"problems": [problem], "solvers": solvers, "episodes": EPISODES}, "results/hint"):
        print(result.summary())


if __name__ == "__main__":
    main(sys.argv[1])
