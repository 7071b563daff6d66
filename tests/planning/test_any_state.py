"""States of any class and type can be planned, saved, loaded and guided."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import pytest

import advt_jax as aj
from advt_jax.model.layout import layout
from advt_jax.xla.leaves import unwrapped
from tests.commands import as_a_user
from tests.learning.models import shrink, trained
from tests.toys import Linear


@jax.tree_util.register_pytree_node_class
class Body:
    """It has no repr, and so prints as an address."""

    def __init__(self, place, extras):
        self.place, self.extras = place, extras

    def tree_flatten(self):
        return (self.place, self.extras), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Extras:
    latent: jax.Array
    tiny: jax.Array
    half: jax.Array
    count: jax.Array
    nothing: jax.Array
    key: jax.Array
    phase: jax.Array
    missing: None = None
    squash: object = dataclasses.field(default=lambda x: x / 2, metadata={"static": True})


class Odd(Linear):
    horizon = 3
    width: int = 2

    def initial_state(self, key):
        latent = jax.random.normal(key, (self.width,), jnp.bfloat16)
        small = jnp.ones(2, jnp.float8_e5m2), jnp.float16(1), jnp.uint8(0), jnp.zeros((0, 2))
        extras = Extras(latent, *small, key, jnp.complex64(1j))
        return Body(super().initial_state(key), extras)

    def transition(self, key, state, action):
        old = state.extras
        extras = dataclasses.replace(old, latent=old.squash(old.latent), count=old.count + 1)
        return Body(super().transition(key, state.place, action), extras)

    def observe(self, key, state, action, next_state):
        return super().observe(key, state, action, next_state.place).astype(jnp.bfloat16)

    def log_likelihood(self, observation, state, action, next_state):
        return super().log_likelihood(observation, state, action, next_state.place)

    def reward(self, state, action, next_state):
        return -(next_state.place**2)


def test_the_layout_shows_every_shape_and_no_address():
    assert "bfloat16[2]" in layout(Odd())["state"]
    assert "0x" not in layout(Odd())["state"]
    with pytest.raises(aj.InputError, match=r"the world doesn't suit.*bfloat16\[3\]"):
        aj.evaluate(Odd(), aj.Policy(), world=Odd(width=3))


def test_an_agent_goes_on_in_another_process(tmp_path):
    agent = aj.Agent(Odd(), aj.Policy(particles=64))
    agent.reset(particles=agent.particles)
    agent.observe([0.5], 1.0)
    agent.save(tmp_path / "agent.npz")
    loaded = aj.Agent.load(tmp_path / "agent.npz", Odd())
    chex.assert_trees_all_equal(*jax.tree.map(unwrapped, (loaded.particles, agent.particles)), strict=True)
    code = f"import sys; from {__name__} import *; print(aj.Agent.load(sys.argv[1], Odd()).particles.extras.latent)"
    assert as_a_user("-c", code, tmp_path / "agent.npz").strip() == str(agent.particles.extras.latent)


@pytest.mark.slow
def test_a_tree_of_such_states_is_saved_and_a_belief_of_them_rebuilt(tmp_path):
    problem = Odd(sensor_noise=0.02)
    agent = aj.Agent(problem, aj.make_solver("pomcpow", problem, simulations=100, capacity=500, particles=200))
    agent.observe(agent.act(), 1.0)
    assert agent.status == aj.BeliefStatus.REFRESHED
    assert agent.particles.place.mean() == pytest.approx(1, abs=0.02)
    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", problem).act() == agent.act()


@pytest.mark.slow
def test_they_are_checked_recorded_and_drawn():
    assert aj.check(Odd()).traceable
    recording = aj.record(Odd(), aj.Policy(particles=16, refresh_below=0))
    assert recording.states.extras.count.tolist() == [0, 1, 2, 3]
    assert aj.show(recording).axes


@pytest.mark.slow
def test_long_plans_carry_them():
    problem = Odd(horizon=8)
    agent = aj.Agent(problem, aj.make_solver("advt-wide", problem))
    agent.observe([0.0], 1.0)
    assert agent.solver.horizons(problem) == (8,)
    assert agent.act()[0] == pytest.approx(-0.8 * agent.particles.place.mean(), abs=0.25)


@pytest.mark.slow
def test_a_guide_is_learned_and_used(monkeypatch, tmp_path):
    shrink(monkeypatch)
    trained(Odd(), 20).save(tmp_path / "guide.npz")
    guide = aj.Guide.load(tmp_path / "guide.npz", Odd())
    agent = aj.Agent(Odd(), aj.make_solver("advt-wide", Odd(), guide=guide, simulations=4096))
    agent.observe([0.0], 1.0)
    assert agent.act()[0] == pytest.approx(-0.8 * agent.particles.place.mean(), abs=0.25)
