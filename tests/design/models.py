"""Problems whose slopes have closed forms, and planners that are optimal for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import advt_jax as aj


class Regulator(aj.Problem):
    """A scalar LQG."""

    action_space = aj.Box([-4.0], [4.0])
    discount, horizon = 1.0, 10
    gain: float = 1.0
    noise: float = 0.5

    def initial_state(self, key):
        return jax.random.normal(key)

    def transition(self, key, state, action):
        return state + self.gain * action[0] + 0.5 * jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return next_state + self.noise * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state, self.noise)

    def reward(self, state, action, next_state):
        return -(next_state**2) - action[0] ** 2

    def terminal(self, state):
        return False


def riccati_gains(gain, steps):
    def earlier(cost, _):
        feedback = (1 + cost) * gain / (1 + (1 + cost) * gain**2)
        return (1 + cost) * (1 - feedback * gain), feedback

    return jax.lax.scan(earlier, 0.0, length=steps)[1][::-1]


def best_return(gain, noise, steps=10):
    """That of `Regulator`, from the variances of Kalman's estimate and of its error."""
    total, known, hidden = 0.0, 0.0, 1.0
    for feedback in riccati_gains(gain, steps):
        effort, known, hidden = feedback**2 * known, (1 - gain * feedback) ** 2 * known, hidden + 0.25
        total -= known + hidden + effort
        learned = hidden**2 / (hidden + noise**2)
        known, hidden = known + learned, hidden - learned
    return total


class Riccati(aj.Planner):
    def act(self, problem, memory, situation):
        feedback = riccati_gains(problem.gain, problem.horizon)[situation.step]
        return -feedback * situation.particles.mean()[None], memory


class Counter(aj.Planner):
    """On Tiger, it listens until one door has two more growls than the other."""

    def initial_memory(self, problem):
        return jnp.int32(0)

    def observe(self, problem, memory, action, observation, seen):
        return jnp.where(observation == 2, 0, memory + 2 * observation - 1)

    def act(self, problem, memory, situation):
        return jnp.where(jnp.abs(memory) < 2, 2, memory < 0)[None], memory


def counters_return(accuracy, steps=40, discount=0.95):
    """By dynamic programming over the lead of the right door, from −2 to 2."""
    values = jnp.zeros(5)
    for _ in range(steps):
        listening = -1 + discount * (accuracy * values[2:] + (1 - accuracy) * values[:-2])
        values = jnp.concatenate([-100 + discount * values[2:3], listening, 10 + discount * values[2:3]])
    return values[2]


class Dart(aj.Problem):
    """Each step is a throw that lands at a normal place, and the first hit within `radius` of `target` pays 1."""

    action_space = aj.Box([-1.0], [1.0])
    discount, horizon = 1.0, 3
    radius: float = 0.5
    target: float = 0.0
    aim: float = 0.0
    prize: float = 1.0

    def initial_state(self, key):
        return jnp.asarray(-9.0)

    def transition(self, key, state, action):
        return self.aim + jax.random.normal(key)

    def observe(self, key, state, action, next_state):
        return next_state + jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state)

    def reward(self, state, action, next_state):
        return self.prize * self.terminal(next_state)

    def terminal(self, state):
        return jnp.abs(state - self.target) < self.radius


def darts_return(radius, offset=0.0):
    return 1 - (1 - norm.cdf(offset + radius) + norm.cdf(offset - radius)) ** 3


class Regulators(Regulator):
    """Five side by side, each with a gain and a sensor of its own."""

    action_space = aj.Box([-4.0] * 5, [4.0] * 5)
    gain: np.ndarray = np.full(5, 1.0)
    noise: np.ndarray = np.full(5, 1.5)

    def initial_state(self, key):
        return jax.random.normal(key, (5,))

    def transition(self, key, state, action):
        return state + self.gain * action + 0.5 * jax.random.normal(key, (5,))

    def observe(self, key, state, action, next_state):
        return next_state + self.noise * jax.random.normal(key, (5,))

    def log_likelihood(self, observation, state, action, next_state):
        return norm.logpdf(observation, next_state, self.noise).sum()

    def reward(self, state, action, next_state):
        return -jnp.sum(next_state**2 + action**2)


class Riccatis(aj.Planner):
    def act(self, problem, memory, situation):
        feedback = jax.vmap(riccati_gains, (0, None))(problem.gain, problem.horizon)[:, situation.step]
        return -feedback * situation.particles.mean(axis=0), memory
