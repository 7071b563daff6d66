"""Problems as users write them, whose best values are known."""

import jax
import jax.numpy as jnp
import numpy as np

import advt_jax as aj
from advt_jax.learning import initial, trial
from advt_jax.learning.budget import Budget
from advt_jax.learning.exploring import survey
from advt_jax.learning.family import Family
from advt_jax.learning.fitting import stages
from advt_jax.learning.learn import Learner
from advt_jax.search.wide.solver import WideSolver
from advt_jax.xla.compiling import CPU_OPTIONS


def shrink(patch):
    """Fewer lanes and particles than a user gets, to save time."""
    patch.setitem(CPU_OPTIONS, "xla_backend_optimization_level", 1)
    sizes = stages.BELIEFS.sizes._replace(lanes=16, particles=64, scenarios=16, summarised=32)
    patch.setattr(stages, "BELIEFS", stages.BELIEFS._replace(sizes=sizes))
    patch.setattr(stages, "STATES", stages.STATES._replace(sizes=stages.STATES.sizes._replace(lanes=64)))
    patch.setattr(initial, "STATE_WIDTH", 32)
    patch.setattr(initial, "BELIEF_WIDTH", 32)
    patch.setattr(survey, "ROUNDS", 12)
    patch.setattr(trial, "SIMULATIONS", 1024)
    patch.setattr(trial, "unguided_rival", lambda problem: WideSolver(simulations=trial.SIMULATIONS))


def trained(problem, iterations, seed=0, **arguments):
    """A guide with no closing trial, to be searched on however good it is."""
    return Learner(problem, Budget(None, iterations), seed, **arguments).train().replaced(use="values")


def surveyed(problem):
    opening = trial.Trial([problem], seed=0, seconds=None).open()
    return survey.survey(Family.of([problem]), opening, np.random.default_rng(0), meter=lambda rounds: 1)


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


class Corridor(aj.Problem):
    """A small reward is two steps to the left. One five times as great is nine to the right, until step 18."""

    action_space = aj.Choice([-1.0, 0.0, 1.0])
    discount: float = 1.0
    horizon: int = 24
    scale: float = 1.0
    offset: float = 0.0

    def initial_state(self, key):
        return {"x": jnp.int32(2), "t": jnp.int32(0)}

    def transition(self, key, state, action):
        return {"x": jnp.clip(state["x"] + action[0].astype(jnp.int32), 0, 11), "t": state["t"] + 1}

    def observe(self, key, state, action, next_state):
        return next_state["x"]

    def reward(self, state, action, next_state):
        x = next_state["x"]
        return self.offset + self.scale * (0.2 * (x == 0) + (x == 11) * jnp.where(state["t"] < 18, 1, -1))

    def terminal(self, state):
        return jnp.bool_(False)


class Docking(aj.Problem):
    """Fuel costs little, and missing the dock at the last step costs much. The dock is four full steps away."""

    action_space = aj.Box([-1.0], [1.0])
    discount: float = 1.0
    horizon: int = 8
    dock: float = 4.0

    def initial_state(self, key):
        return {"x": 0.1 * jax.random.normal(key), "t": jnp.int32(0)}

    def transition(self, key, state, action):
        return {"x": state["x"] + action[0], "t": state["t"] + 1}

    def observe(self, key, state, action, next_state):
        return next_state["x"] + 0.1 * jax.random.normal(key)

    def log_likelihood(self, observation, state, action, next_state):
        return jax.scipy.stats.norm.logpdf(observation, next_state["x"], 0.1)

    def reward(self, state, action, next_state):
        return -0.01 * action[0] ** 2 - (next_state["t"] == self.horizon) * (next_state["x"] - self.dock) ** 2

    def terminal(self, state):
        return jnp.bool_(False)


class Mines(aj.Problem):
    """Cross a grid, straight on or diagonally. Each of the mines that are drawn for the episode costs 1."""

    action_space = aj.Choice([-1.0, 0.0, 1.0])
    horizon: int = 6
    first_is_a_dud: bool = False

    def initial_state(self, key):
        return self.initial_state_given(key, jax.random.randint(key, (20, 2), 0, 7))

    def known_at_start(self, state):
        return state["mines"]

    def initial_state_given(self, key, known):
        return {"mines": known, "robot": jnp.array([0, 3])}

    def transition(self, key, state, action):
        return state | {"robot": jnp.clip(state["robot"] + jnp.array([1, action[0]], int), 0, 6)}

    def observe(self, key, state, action, next_state):
        return next_state["robot"]

    def reward(self, state, action, next_state):
        live = (jnp.arange(20) > 0) | (not self.first_is_a_dud)
        return -1.0 * jnp.sum(live & jnp.all(state["mines"] == next_state["robot"], axis=1))

    def terminal(self, state):
        return jnp.bool_(False)
