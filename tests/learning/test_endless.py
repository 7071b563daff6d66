import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.guides.values import state_value
from advt_jax.model.problem import NO_HORIZON
from tests.learning.models import trained


class Track(aj.Problem):
    """Each step at the last of four places pays 1, for ever."""

    action_space = aj.Choice(2)
    horizon = None
    discount = 0.8

    def initial_state(self, key):
        return jnp.int32(0)

    def transition(self, key, state, action):
        return jnp.clip(state + jnp.where(action[0] > 0, 1, -1), 0, 3)

    def observe(self, key, state, action, next_state):
        return next_state

    def reward(self, state, action, next_state):
        return 1.0 * (state == 3)

    def terminal(self, state):
        return False


@pytest.mark.slow
@pytest.mark.heavy
def test_the_values_of_an_endless_task_are_its_whole_discounted_sums():
    guide = trained(Track(), 60)
    for place in range(4):
        value = state_value(guide.parts, Track(), None, np.int32(place), NO_HORIZON)
        assert value == pytest.approx(5 * 0.8 ** (3 - place), rel=0.05)
