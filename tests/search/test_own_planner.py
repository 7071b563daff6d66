"""A planner on the public contract gets the whole harness."""

import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import advt_jax as aj
from advt_jax.cli import app
from tests.planning.test_real_systems import Ledge
from tests.toys import Linear, Target

KEY = jax.random.key(0)
GAIN = 1.0


class Tally(aj.Planner):
    """Plays a tenth of the number of steps so far, and remembers all that it is told."""

    particles = 50
    refresh_below = 0.0
    simulations: int = 7
    scale: float = 0.1

    def initial_memory(self, problem):
        return {"steps": 0, "readings": 0, "actions": 0.0, "total": 1.0}

    def observe(self, problem, memory, action, observation, seen):
        return {
            "steps": memory["steps"] + 1,
            "readings": memory["readings"] + seen,
            "actions": memory["actions"] + action[0],
            "total": memory["total"] + jnp.where(seen, observation, 0),
        }

    def act(self, problem, memory, situation):
        return GAIN * self.scale * memory["steps"], memory


class Paid(Linear):
    horizon, discount = 4, 1.0

    def reward(self, state, action, next_state):
        return action[0]


@pytest.mark.parametrize("batching", ["serial", "lockstep"])
def test_memory_lasts_for_an_episode_and_no_longer(batching):
    result = aj.evaluate(Paid(), Tally(batching=batching), episodes=5, batch_size=2)
    np.testing.assert_allclose(result.returns, 0.1 + 0.2 + 0.3, rtol=1e-6)
    assert (result.solver, result.simulations) == ("Tally", 7)


def test_an_agent_and_the_pure_functions_tell_it_of_every_step(tmp_path):
    agent, state = aj.Agent(Paid(), Tally()), aj.init(Paid(), Tally(), KEY)
    for action, observation in (0.5, 1.0), (0.25, None), (-1.0, 2.0):
        agent.observe(action, observation)
        state, _ = aj.update(Paid(), Tally(), state, KEY, [action], observation)
    agent.save(tmp_path / "agent.npz")
    assert agent.act() == agent.act() == aj.plan(Paid(), Tally(), state, KEY)[0] == pytest.approx(0.3)
    chex.assert_trees_all_equal(agent._memory, state.tree, {"steps": 3, "readings": 2, "actions": -0.25, "total": 4})

    assert aj.Agent.load(tmp_path / "agent.npz", Paid(), Tally()).act() == agent.act()
    with pytest.raises(aj.InputError, match="pass the solver to load"):
        aj.Agent.load(tmp_path / "agent.npz", Paid())
    with pytest.raises(aj.InputError, match="Tally has a fixed budget"):
        agent.act(seconds=1)
    agent.reset()
    assert agent.act() == 0


def test_new_floats_trace_nothing():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def first_action(problem, planner):
        state, _ = aj.update(problem, planner, aj.init(problem, planner, KEY), KEY, [0.0], None)
        return aj.plan(problem, planner, state, KEY)[0]

    actions = [first_action(Paid(decay=scale), Tally(scale=scale)) for scale in (0.25, 0.5)]
    chex.assert_trees_all_equal(actions, [np.float32([0.25]), np.float32([0.5])])


def test_it_is_swept_reported_and_tuned_and_known_by_its_code(tmp_path, monkeypatch):
    grid = {"scale": [0.1, 0.2]}
    table = {"problems": [Paid()], "solvers": [f"{__name__}:Tally", "random"], "episodes": 2, "grid": grid}
    aj.sweep(table, tmp_path / "sweep")
    rows = json.loads(CliRunner().invoke(app, ["report", str(tmp_path / "sweep"), "--json"]).stdout)
    assert [row["mean_return"] for row in rows[:2]] == pytest.approx([0.6, 1.2])
    assert rows[2]["difference"]["solver"] == "Tally"

    tuned = aj.tune(Paid(), Tally(), tmp_path / "tuning", trials=8, episodes=2, fresh_episodes=2)
    assert list(tuned.parameters) == ["scale"]
    assert tuned.result.mean_return > 1

    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with pytest.raises(aj.InputError, match="what its planner's act computes has changed"):
        aj.sweep(table, tmp_path / "sweep")


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"act": aj.Planner.act}, "Broken lacks act"),
        ({"act": lambda self, problem, memory, situation: 0.0}, "must return an action and the memory"),
        ({"act": lambda self, problem, memory, situation: (jnp.zeros(2), memory)}, r"one action, of shape \(1,\)"),
        ({"act": lambda self, problem, memory, situation: (0.0, ())}, "act changes the memory"),
        ({"observe": lambda self, problem, memory, *step: memory | {"steps": 0.5}}, "observe changes the memory"),
        ({"act": lambda self, problem, memory, situation: (1 if situation.step else 0, memory)}, "line .* jnp.where"),
        ({"act": lambda self, problem, memory, situation: (jnp.nan, memory)}, "planner or policy returned NaN"),
    ],
)
def test_mistakes_are_named(members, message):
    with pytest.raises(aj.AdvtError, match=message):
        aj.Agent(Paid(), type("Broken", (Tally,), members)()).act()


def test_a_rollout_stops_at_the_end_and_adds_the_heuristic():
    best, problem = jnp.full((5, 2), 0.4), Target(horizon=9)
    assert aj.Planner.rollout(problem, KEY, 0.0, best) == pytest.approx(1.95)  # It is terminal after two steps.
    assert aj.Planner.rollout(problem, KEY, 0.0, best, step=8) == pytest.approx(1)
    hopeful = type("Hopeful", (Target,), {"heuristic": lambda self, key, state: 10.0})()
    assert aj.Planner.rollout(hopeful, KEY, 0.0, best[:1]) == pytest.approx(1 + 0.95 * 10)
    assert aj.Planner.rollout(Ledge(), KEY, 0.25, jnp.array([[2.0, 0], [0.5, 0]])) == pytest.approx(0.25 + 0.95 * 0.75)


class Late(Linear):
    """A command takes effect two steps late. From 3 away, the best return is −(3 + 3 + 2 + 1)."""

    discount, horizon = 1.0, 10
    log_likelihood = aj.Problem.log_likelihood

    def initial_state(self, key):
        return jnp.array([3.0, 0.0, 0.0])

    def transition(self, key, state, action):
        return jnp.array([state[0] + state[1], state[2], action[0]])

    def observe(self, key, state, action, next_state):
        return 0

    def reward(self, state, action, next_state):
        return -jnp.abs(next_state[0])


def test_mppi_sees_as_far_as_its_horizon_which_a_grid_tells_from_the_problems(tmp_path):
    table = {"problems": [Late()], "solvers": ["mppi"], "episodes": 2, "set": {"particles": 8}}
    blind, seeing = aj.sweep(table | {"grid": {"solver.horizon": [2, 6]}}, tmp_path)
    assert blind.mean_return < -20 < -10.5 < seeing.mean_return <= -9
    assert seeing.grid == {"horizon": 6}
    with pytest.raises(aj.InputError, match=r"problem\.horizon was 10 and is now 5"):
        aj.sweep(table | {"grid": {"solver.horizon": [2]}, "max_steps": 5}, tmp_path)
    (both,) = aj.sweep(table | {"grid": {"solver.horizon": [6], "problem.horizon": [10]}}, tmp_path / "both")
    assert both.grid == {"solver.horizon": 6, "problem.horizon": 10}


def test_a_planners_own_helpers_may_have_any_name_that_the_manual_does_not_list():
    class Steady(aj.Planner):
        memory: float = 0.25

        def plan(self, problem):
            return self.memory * self.follow(problem)

        def follow(self, problem):
            return problem.action_space.high

        def act(self, problem, memory, situation):
            return self.plan(problem), memory

    problem = aj.make_problem("lqg")
    agent = aj.Agent(problem, Steady(particles=32))
    np.testing.assert_allclose(agent.act(), problem.action_space.high / 4)
