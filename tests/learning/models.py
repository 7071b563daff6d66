"""Problems as users write them, whose best values are known."""

import jax
import jax.numpy as jnp

import advt_jax as aj
from advt_jax.learning import stages, survey, trial, walks
from advt_jax.xla.compiling import CPU_OPTIONS


def shrink(patch):
    """Fewer lanes and particles than a user gets, to save time."""
    patch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 1)
    sizes = stages.BELIEFS.sizes._replace(lanes=16, particles=64, scenarios=16, summarised=32)
    patch.setattr(stages, "BELIEFS", stages.BELIEFS._replace(sizes=sizes, width=32))
    patch.setattr(stages, "STATES", stages.STATES._replace(sizes=stages.STATES.sizes._replace(lanes=64), width=32))
    patch.setattr(survey, "ROUNDS", 12)
    patch.setattr(walks, "PLANNED_SIMULATIONS", 1024)
    patch.setattr(trial, "SIMULATIONS", 1024)


class Vault(aj.Problem):
    """A prize is behind one of two doors. A sign three steps away says which, and a guess is worth less than nothing.

    The actions are a step back, a step on, and opening either door, which is allowed only at place 0. There is no
    likelihood, and the rewards are tiny.
    """

    action_space = aj.Choice(4)
    discount: float = 0.9
    horizon: int = 20
    prize: float = 1e-5

    def initial_state(self, key):
        return {"place": jnp.int32(0), "door": jax.random.bernoulli(key), "open": False}

    def allowed(self, state, action):
        return (action[0] < 2) | (state["place"] == 0)

    def transition(self, key, state, action):
        place = jnp.clip(state["place"] + (action[0] == 1) - (action[0] == 0), 0, 3)
        return {"place": place, "door": state["door"], "open": action[0] >= 2}

    def observe(self, key, state, action, next_state):
        return jnp.where(next_state["place"] == 3, next_state["door"], 2)

    def reward(self, state, action, next_state):
        return next_state["open"] * self.prize * jnp.where(action[0] == 2 + state["door"], 1, -2)

    def terminal(self, state):
        return state["open"]


class Glider(aj.Problem):
    """Steer, at one of two speeds, to a goal that is worth a million. Its heuristic has no idea of that scale."""

    action_space = aj.Product(aj.Angle(), aj.Choice([0.5, 1.0]))
    horizon: int = 12

    def initial_state(self, key):
        return jnp.array([3.0, 0.0]) + 0.2 * jax.random.normal(key, (2,))

    def transition(self, key, state, action):
        return state + action[1] * jnp.array([jnp.cos(action[0]), jnp.sin(action[0])])

    def observe(self, key, state, action, next_state):
        return {"fix": next_state + 0.1 * jax.random.normal(key, (2,)), "north": next_state[1] > 0}

    def reward(self, state, action, next_state):
        return 1e6 * self.terminal(next_state)

    def terminal(self, state):
        return jnp.linalg.norm(state) < 0.6

    def heuristic(self, key, state):
        return -jnp.linalg.norm(state)
