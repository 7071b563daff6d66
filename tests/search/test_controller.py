"""`advt-wide` on top of a user's controller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.contract import Situation
from advt_jax.search.wide.controller.improvement import Improvement


class Doors(aj.Problem):
    """Open the door with the prize, for 10, or the other, for −30. Asking costs `fee`, and tells which it is."""

    action_space = aj.Choice(4)  # Open either door, ask, or leave.
    discount, horizon = 1.0, 4
    fee: float = 1.0

    def initial_state(self, key):
        return {"prize": jax.random.bernoulli(key).astype(int), "over": False}

    def transition(self, key, state, action):
        return state | {"over": action[0] != 2}

    def observe(self, key, state, action, next_state):
        return jnp.where(action[0] == 2, state["prize"], 2)

    def reward(self, state, action, next_state):
        opened = jnp.where(action[0] == state["prize"], 10.0, -30.0)
        return jnp.select([action[0] == 2, action[0] == 3], [-self.fee, 0.0], opened)

    def terminal(self, state):
        return state["over"]


def timid(key, particles):
    """Opens a door if it is sure, and otherwise leaves. It never asks."""
    share = particles["prize"].mean()
    return jnp.where(jnp.abs(share - 0.5) > 0.49, jnp.round(share), 3)


class Remembering(aj.Planner):
    """The same, by the latest reading."""

    def initial_memory(self, problem):
        return jnp.int32(2)

    def observe(self, problem, memory, action, observation, seen):
        return observation

    def act(self, problem, memory, situation):
        return jnp.where(memory < 2, memory, 3), memory


@pytest.mark.parametrize("controller", [aj.Policy(timid), Remembering()])
def test_an_action_is_worth_what_the_controller_makes_of_its_reading(controller):
    @jax.jit
    def choose(problem):
        key, particles = jax.random.key(0), {"prize": jnp.arange(100) % 2, "over": jnp.zeros(100, bool)}
        improvement = Improvement(problem, controller, controller.initial_memory(problem), Situation(particles, 0, key))
        return improvement.choose(key, jnp.array([3.0]), jnp.array([[0.0], [1.0], [2.0]]))

    cheap, dear = choose(Doors()), choose(Doors(fee=11.0))
    assert (cheap.action, cheap.value) == (2, 9)
    assert (dear.action, dear.value) == (3, 0)


@pytest.mark.slow
def test_the_solver_improves_on_its_controller_and_explains_and_saves_itself(tmp_path):
    solver = aj.make_solver("advt-wide", Doors(), policy=Remembering(), simulations=256, max_depth=1)
    agent = aj.Agent(Doors(), solver)
    assert agent.act() == 2 == agent.explain().actions[agent.explain().chosen]
    agent.observe([2], 1)
    agent.save(tmp_path / "agent.npz")
    with pytest.raises(aj.InputError, match="pass the solver"):
        aj.Agent.load(tmp_path / "agent.npz", Doors())
    assert aj.Agent.load(tmp_path / "agent.npz", Doors(), solver).act() == 1


@pytest.mark.slow
def test_a_sweep_gives_its_policy_to_the_wide_search_and_never_pools_two(tmp_path):
    solvers = [{"name": "advt-wide", "simulations": 256, "max_depth": 1}, "random"]
    table = {"problems": [Doors()], "solvers": solvers, "episodes": 4, "policy": f"{__name__}:timid"}
    np.testing.assert_array_equal(aj.sweep(table, tmp_path)[0].returns, 9)
    for other in Remembering(), None:
        with pytest.raises(aj.InputError, match="the folder holds"):
            aj.sweep(table | {"policy": other}, tmp_path)


def raises(key, particles):
    raise ValueError("no map")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("advt-wide", {"policy": raises}, "policy raises can't be traced: ValueError: no map"),
        ("advt-wide", {"policy": lambda key, particles: jnp.zeros(2)}, r"must return one action, of shape \(1,\)"),
        ("advt-wide", {"policy": 3}, "a policy is a function"),
        ("advt-wide", {"policy": "timid"}, "file.py:name"),
        ("advt-wide", {"policy": aj.make_solver("advt", Doors())}, "tree search"),
        ("advt", {"policy": timid}, "advt can't use a policy"),
    ],
)
def test_a_controller_that_cannot_serve_is_named_at_once(name, settings, message):
    with pytest.raises(aj.InputError, match=message):
        aj.make_solver(name, Doors(), **settings)


class Gossip(Doors):
    """Asking tells only a number that has nothing to do with the prize."""

    def initial_state(self, key):
        return super().initial_state(key) | {"number": jax.random.randint(jax.random.fold_in(key, 1), (), 0, 1000)}

    def observe(self, key, state, action, next_state):
        return state["number"]


def test_a_reading_that_singles_out_a_particle_does_not_seem_to_tell_everything():
    key, problem = jax.random.key(0), Gossip()
    particles = jax.vmap(problem.initial_state)(jax.random.split(key, 1000))
    improvement = Improvement(problem, aj.Policy(timid), (), Situation(particles, 0, key))
    choice = jax.jit(improvement.choose)(key, jnp.array([3.0]), jnp.array([[2.0]]))
    assert (choice.action, choice.value) == (3, 0)
