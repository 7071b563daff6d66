"""The weighted particles of a node, under observation widening.

Each node's particles form a list from newest to oldest, with running totals of their weights. Skew-binary
jump pointers (Myers, 1983) give constant time to add one and logarithmic time to draw one by weight.
"""

import jax
import jax.numpy as jnp
from jax import Array

from advt_jax.model.problem import State
from advt_jax.search.sequential.tree import Tree
from advt_jax.xla.control import barrier, select
from advt_jax.xla.kernel import NONE


def draw_particle(key: Array, tree: Tree, node: Array, state: State, log_weight: Array) -> State:
    """Draws by weight from the node's particles and `state`, as if that had joined them."""
    particles, newest = tree.particles, tree.nodes[node].particle
    log_total = jnp.logaddexp(particles[newest].log_total, log_weight)
    target = log_total + jnp.log1p(-jax.random.uniform(key))

    def reaches(index: Array) -> Array:
        return (index != NONE) & (particles[index].log_total >= target)

    def back(index: Array) -> Array:
        return jnp.where(reaches(particles[index].jump), particles[index].jump, particles[index].older)

    oldest = jax.lax.while_loop(lambda index: reaches(particles[index].older), back, newest)
    return select(reaches(newest), particles[oldest].state, state)


def add_particle(tree: Tree, node: Array, state: State, log_weight: Array) -> Tree:
    """Adds a particle to `node`, unless that is NONE, the weight is 0 or there is no room."""
    particles = tree.particles

    def read() -> tuple[Array, dict[str, Array]]:
        older = tree.nodes[node].particle
        near = particles[older]
        far = particles[near.jump]
        doubles = near.place - far.place == far.place - particles[far.jump].place
        return (node != NONE) & particles.has_room & (log_weight > -jnp.inf), {
            "log_total": jnp.logaddexp(near.log_total, log_weight),
            "place": near.place + 1,
            "older": older,
            "jump": jnp.where(doubles, far.jump, older),
        }

    adds, links = barrier(read)
    return tree._replace(
        nodes=tree.nodes.set(node, adds, particle=particles.end),
        particles=particles.append(adds, state=state, node=node, **links),
    )
