"""Small problems whose optima are known in closed form."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import advt_jax as aj


class Sensor(aj.Problem):
    """A fixed Gaussian state in the plane. The action is the direction along which it is read."""

    action_space = aj.Box([-1.5], [1.0])
    discount = 1.0
    horizon = 4
    information_weight = 1.0
    wide = 1.5
    narrow = 0.5
    noise = 1.0

    def initial_state(self, key):
        return jnp.array([self.narrow, self.wide]) * jax.random.normal(key, (2,))

    def transition(self, key, state, action):
        return state

    def observe(self, key, state, action, next_state):
        return self._mean(action, next_state) + self.noise * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, self._mean(action, next_state), self.noise)

    def reward(self, state, action, next_state):
        return 0.0

    def terminal(self, state):
        return False

    def _mean(self, action, state):
        return jnp.cos(action[0]) * state[0] + jnp.sin(action[0]) * state[1]


class Spread(Sensor):
    """Pays minus the total variance."""

    information_weight = 0

    def belief_reward(self, states, weights):
        return -jnp.sum(weights @ (states - weights @ states) ** 2)


class Blind(aj.Problem):
    """Nothing is hidden. The state is the last step's luck."""

    discount = 1.0

    def initial_state(self, key):
        return jnp.zeros(())

    def transition(self, key, state, action):
        return jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return 0

    def terminal(self, state):
        return False


class Fuel(Blind):
    """Earns the first entry and twice the second, and burns their squares."""

    action_space = aj.Box([-0.5, -0.5], [1.0, 1.0])
    horizon = 8
    cost_limit = 2.0
    upkeep = 0.0

    def reward(self, state, action, next_state):
        return action[0] + 2 * action[1]

    def constraint_cost(self, state, action, next_state):
        return jnp.sum(action**2) + self.upkeep


class TwoTanks(Fuel):
    cost_limit = (2.0, 0.5)

    def constraint_cost(self, state, action, next_state):
        return action**2


class Bet(Blind):
    """A stake earns itself in the mean, with a deviation of its square."""

    action_space = aj.Box([0.0], [2.0])
    horizon = 1

    def reward(self, state, action, next_state):
        return action[0] + action[0] ** 2 * next_state


class Fuse(aj.Problem):
    """Each dare earns 1 and may light a fuse, which is seen at once, and has a cost of 1 three steps later."""

    action_space = aj.Choice(2)
    discount = 1.0
    horizon = 24
    cost_limit = 0.25
    chance = 0.1

    def initial_state(self, key):
        return {"fuses": jnp.zeros(3, int), "step": jnp.int32(0)}

    def transition(self, key, state, action):
        lit = (action[0] == 1) & (jax.random.uniform(key) < self.chance)
        return {"fuses": jnp.append(state["fuses"][1:], lit), "step": state["step"] + 1}

    def observe(self, key, state, action, next_state):
        return next_state["fuses"][-1]

    def reward(self, state, action, next_state):
        return jnp.where(state["step"] < self.horizon - 3, action[0], -action[0])

    def constraint_cost(self, state, action, next_state):
        return state["fuses"][0]

    def terminal(self, state):
        return False
