import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import advt_jax as aj
from advt_jax.adapters.gymnasium import ProblemEnv
from advt_jax.adapters.gymnax import from_gymnax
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


@pytest.mark.parametrize(("name", "change"), [("Pendulum-v1", {"g": 3.0}), ("CartPole-v1", {"gravity": 3.0})])
def test_a_gymnax_problem_steps_as_its_environment(name, change):
    (environment, params), key = gymnax.make(name), jax.random.key(0)
    problem = from_gymnax(name, lambda key, state: state.theta > 0).replace(**change)
    state = problem.initial_state(key)
    moved = problem.transition(key, state, jnp.ones(1))
    _, wanted, reward, *_ = environment.step_env(key, state["state"], jnp.int32(1), params.replace(**change))
    np.testing.assert_allclose(moved["state"].theta_dot, wanted.theta_dot, 1e-6)
    assert problem.reward(state, jnp.ones(1), moved) == pytest.approx(reward)
    assert problem.horizon == params.max_steps_in_episode
