"""What a discrete observation is called makes no difference to the searches in waves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.wide.codebook import Codebook
from tests.search.test_wide import KEY

PEEK, LEAVE = 2, 3


class Guess(aj.Problem):
    """Peeking and then guessing earns 8.5, and leaving earns 2. The second door shows as `code`, in entry `entry`."""

    action_space = aj.Choice(4)
    horizon = 2
    code: float = 1.0
    entry: float = 0.0

    def initial_state(self, key):
        return {"door": jax.random.randint(key, (), 0, 2), "over": jnp.bool_(False)}

    def transition(self, key, state, action):
        return state | {"over": action[0] != PEEK}

    def observe(self, key, state, action, next_state):
        return (state["door"] * self.code * (jnp.arange(5) == self.entry)).astype(int)

    def reward(self, state, action, next_state):
        guess = jnp.where(action[0] == state["door"], 10.0, -10.0)
        return jnp.where(action[0] == PEEK, -1.0, jnp.where(action[0] == LEAVE, 2.0, guess))

    def terminal(self, state):
        return state["over"]


@pytest.mark.parametrize("name", ["advt-wide", pytest.param("lceopt", marks=pytest.mark.slow)])
def test_renaming_an_observation_changes_nothing(name):
    solver, values = aj.make_solver(name, Guess(), simulations=2**15, particles=256, random_rollout=0), set()
    for code, entry in (1, 0), (16, 0), (32, 4), (-(2**20), 2):
        agent = aj.Agent(Guess(code=code, entry=entry), solver)
        assert agent.act()[0] == PEEK
        values.add(float(agent.info.value))
    assert len(values) == 1 and values.pop() > 8


class Clock(Guess):
    """It shows 700 for three steps, then 16 for two, and then 0. At the seventh it ends, and shows 5."""

    def initial_state(self, key):
        return jnp.int32(0)

    def transition(self, key, state, action):
        return state + 1

    def observe(self, key, state, action, next_state):
        return jnp.array([700, 700, 700, 16, 16, 0, 5])[state]

    def terminal(self, state):
        return state == 7


def test_the_commonest_observations_have_a_number_each_and_others_share_the_rest():
    codebook = Codebook.of(KEY, Clock(), jnp.zeros(4, jnp.int32), steps=8, numbers=16)
    assert codebook.used == 3
    assert codebook.numbers(jnp.array([[700, 16, 0]])).tolist() == [[0, 1, 2]]
    assert np.unique(codebook.numbers(1024 * jnp.arange(1, 500)[None])).tolist() == list(range(3, 16))
