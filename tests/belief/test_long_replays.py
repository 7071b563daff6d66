"""What keeps the replay of a history cheap, and reliable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.belief import rebuild
from advt_jax.belief.chains import Replay
from advt_jax.belief.filter import filter_belief, initial_belief
from advt_jax.belief.history import Counted, Origin
from advt_jax.belief.smoothing import Smoothed
from tests.toys import Linear, Needle, kalman


@pytest.mark.slow
@pytest.mark.heavy
def test_only_an_unstable_system_restarts_its_history_and_its_belief_stays_true():
    lengths = {}
    for decay in 1.0, 1.25:
        agent, random = (
            aj.Agent(Linear(decay=decay, process_noise=0.0, horizon=64), aj.Policy()),
            np.random.default_rng(0),
        )
        state, actions, readings = 0.3, [], []
        for _ in range(60):
            actions.append(np.clip(-decay * agent.particles.mean(), -1, 1))
            state = decay * state + actions[-1]
            readings.append(state + 0.5 * random.normal())
            agent.observe([actions[-1]], readings[-1])
            mean, variance, _ = kalman(decay, 0.0, 0.5, np.array(actions, float), readings)
            assert abs(agent.particles.mean() - mean) < 0.2 * np.sqrt(variance)
            assert agent.particles.std() == pytest.approx(np.sqrt(variance), rel=0.15)
            lengths.setdefault(decay, []).append(int(agent._belief.history.length))
    assert max(lengths[1.0]) == 60 and max(lengths[1.25]) < 35


@pytest.mark.slow
@pytest.mark.heavy
def test_replays_are_pooled_for_a_reading_that_only_a_sliver_can_give(monkeypatch):
    def rebuilt(key):
        belief, seen = initial_belief(Needle(), key, 2000), jnp.bool_(False)
        belief = filter_belief(Needle(), belief, key, jnp.array([0.0015]), seen, jnp.int32(Counted.WHOLE), 400.0)[0]
        return rebuild.rebuild(Needle(), key, belief.history, belief.previous)

    keys = jax.random.split(jax.random.key(0), 24)
    pooled = jax.lax.map(rebuilt, keys)
    monkeypatch.setattr(rebuild, "MOST_ATTEMPTS", 1)
    single = jax.lax.map(lambda key: rebuilt(key), keys)
    rescued = pooled.reliable & ~single.reliable
    assert rescued.any() and (pooled.independent >= single.independent).all()
    assert (pooled.states[single.reliable] == single.states[single.reliable]).all()
    shares = np.asarray(pooled.states[rescued]) / [0.0015, 1]
    assert shares.max() <= 1
    np.testing.assert_allclose(shares.mean(axis=1), 0.5, atol=3.1 * np.sqrt(1 / 12 / rebuild.FEWEST_RELIABLE))


def test_a_replay_from_a_known_start_does_not_pay_for_the_whole_scene():
    scenes = []

    class Scene(Linear):
        def initial_state(self, key):
            return jax.pure_callback(lambda: scenes.append(1) or np.float32(0), jax.ShapeDtypeStruct((), jnp.float32))

        def known_at_start(self, state):
            return state

        def initial_state_given(self, key, known):
            return known + jax.random.normal(key)

    problem, key = Scene(), jax.random.key(0)

    @jax.jit
    def starts(history):
        replay = Replay(problem, key, history, jnp.int32(0), Smoothed.of(history.snapshot))
        return replay.begin(jnp.ones((4, replay.numbers)), jnp.zeros((4, 2), jnp.uint32)).states

    history = initial_belief(problem, key, 8, jnp.float32(5)).history
    scenes.clear()
    assert starts(history).tolist() == [6] * 4 and not scenes
    assert starts(history._replace(origin=jnp.int32(Origin.PRIOR))).tolist() == [0] * 4 and scenes
