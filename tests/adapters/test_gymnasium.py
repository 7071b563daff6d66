import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import advt_jax as aj
from advt_jax.adapters.gymnasium import ProblemEnv
from tests.toys import Linear, Peek, Tiger


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("problem", [Tiger(), Peek(), Linear()], ids=["choices", "mixed", "real readings"])
def test_gymnasiums_checker_passes(problem):
    check_env(ProblemEnv(problem), skip_render_check=True)


def test_the_environment_plays_the_episodes_of_evaluate():
    problem = Peek()
    environment, rewards = ProblemEnv(problem), []
    for number in range(6):
        environment.reset(seed=None if number else 3)
        _, reward, terminated, truncated, _ = environment.step([0.5, 0])
        rewards.append(reward)
        assert (terminated, truncated) == (True, False)
    policy = aj.Policy(lambda key, particles: jnp.array([0.5, 0.0]))
    np.testing.assert_allclose(rewards, aj.evaluate(problem, policy, episodes=6, seed=3).returns, 1e-6)
    assert len(set(rewards)) == 2
    with pytest.raises(aj.InputError, match="2 finite number"):
        environment.step([np.nan, 0])


class Arrived(Tiger):
    """Half of the episodes start with the door open."""

    horizon = 1

    def initial_state(self, key):
        return jax.random.randint(key, (2,), 0, 2)


def test_a_terminal_start_has_no_step_as_in_evaluate():
    environment, rewards, flags = ProblemEnv(Arrived()), [], []
    for number in range(12):
        flags.append(environment.reset(seed=None if number else 0)[1].get("terminal", False))
        _, reward, terminated, _, _ = environment.step(0)
        rewards.append(reward)
        assert terminated
        assert environment.step(0)[1:3] == (0, True)
    result = aj.evaluate(Arrived(), aj.Policy(lambda key, particles: 0, particles=16), episodes=12)
    assert rewards == result.returns.tolist()
    assert flags == (result.episodes["steps"] == 0).tolist()
    assert 0 < sum(flags) < 12
