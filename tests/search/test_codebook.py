"""What a discrete observation is called makes no difference to the searches in waves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.wide.tree.codebook import Codebook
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


def test_observations_are_numbered_as_they_come_and_the_rest_are_hashed():
    def shown(codebook, codes, counts=True):
        prints = codebook.fingerprints(jnp.tile(jnp.asarray(codes), (5, 1, 1)))[0]
        return codebook.extended(prints, jnp.broadcast_to(jnp.asarray(counts), prints.shape)), prints

    codebook, _ = shown(Codebook.empty(KEY, Guess(), 2, 16), [700, 5, 700, 16], [True, False, True, True])
    codebook, prints = shown(codebook, [0, 16, 700])
    assert codebook.used == 3 and codebook.numbers(prints).tolist() == [2, 1, 0]
    _, prints = shown(codebook, 1024 * np.arange(1, 200))
    assert np.all(codebook.numbers(prints) == 3)
    full, _ = shown(codebook, 1024 * np.arange(1, 200))
    assert full.numbers(prints[:13]).tolist() == list(range(3, 16))
    assert np.unique(full.numbers(prints[13:])).tolist() == list(range(16))
