"""`advt-wide` and its long plans, where nothing else values its leaves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning.preflight import Setup
from advt_jax.planning.programs import Programs
from advt_jax.search.engine import Event
from advt_jax.search.leaves import Leaves
from advt_jax.search.wide.plans import blocks, trial
from advt_jax.search.wide.plans.improvement import Plans, PlanSearch
from advt_jax.search.wide.tree import cells
from advt_jax.xla import jaxprs
from advt_jax.xla.compiling import zeros
from advt_jax.xla.launches import count_launches
from advt_jax.xla.random import FAST
from tests.planning.test_awkward_problems import variant
from tests.toys import Peek
from tests.xla.random_models import random_guide

KEY = jax.random.key(0, impl=FAST)


class Saver(aj.Problem):
    """What is put aside costs its square at once, and pays `payout` times itself at step 40.

    So the best action is `payout` / 2 at every step, and the best return is 10 × `payout`².
    """

    action_space = aj.Box([-1.0], [1.0])
    discount, horizon = 1.0, 40
    payout: float = 1.0

    def initial_state(self, key):
        return {"saved": jnp.zeros(()), "step": jnp.int32(0)}

    def transition(self, key, state, action):
        return {"saved": state["saved"] + action[0], "step": state["step"] + 1}

    def observe(self, key, state, action, next_state):
        return jnp.int32(0)

    def reward(self, state, action, next_state):
        return self.terminal(next_state) * self.payout * next_state["saved"] - action[0] ** 2

    def terminal(self, state):
        return state["step"] >= 40


def test_a_late_reward_counts_in_full_and_a_plan_lasts_through_slices_and_files(tmp_path):
    problem = Saver()
    agent = aj.Agent(problem, aj.make_solver("advt-wide", problem, particles=16))
    actions = []
    for step in range(40):
        actions.append(agent.act(simulations=2**14 if step == 3 else None)[0])
        if step == 5:
            explanation = agent.explain()
            assert explanation.actions[explanation.chosen, 0] == actions[-1] and agent.info.depth == 35
            assert "depth 35" in str(explanation)
            agent.save(tmp_path / "agent.npz")
            assert aj.Agent.load(tmp_path / "agent.npz", problem).act() == agent.act()
        if step < 39:
            agent.observe(actions[-1:], 0)
    assert np.sum(actions) - np.sum(np.square(actions)) > 9.7


@pytest.mark.slow
def test_a_plan_that_overflows_the_model_loses_and_raises_nothing():
    def reward(self, state, action, next_state):
        return jnp.where(next_state["saved"] < -16, jnp.nan, Saver.reward(self, state, action, next_state))

    problem = variant(Saver, reward=reward)
    assert aj.evaluate(problem, aj.make_solver("advt-wide", problem, particles=16), episodes=2).mean_return > 9.7


def test_plans_move_up_by_a_step_and_start_afresh_with_an_episode():
    solver = aj.make_solver("advt-wide", Saver())
    memory = zeros(solver.memory(Saver()))
    memory = memory._replace(plans=Plans.of(np.tile(np.arange(1.0, 46, dtype="f"), (1, 3, 1))))
    assert solver.horizons(Saver()) == (15, 30, 45)
    for event, first in (Event.NOTHING, 1), (Event.STEP, 2), (Event.BLIND_STEP, 2), (Event.RESET, 0):
        plans = solver.follow(Saver(), memory, jnp.int32(event), jnp.zeros(1), jnp.int32(0)).plans.actions[0]
        assert plans[:, 0].tolist() == [first] * 3
        assert plans[[0, 1, 2], [14, 29, 44]].tolist() == ([15, 30, 45] if first else [0, 0, 0])  # The last is held.


def plan_search(problem, lengths, candidates=48, leaves=None):
    particles = jax.vmap(problem.initial_state)(KEY[None])
    return PlanSearch(problem, particles, jnp.int32(40), leaves, None, lengths, jnp.ones(lengths[-1]), candidates, 1)


@pytest.mark.parametrize("count", [2, 8])
def test_plans_that_play_side_by_side_earn_what_each_does_alone(count):
    class Hinted(Saver):
        discount = 0.9

        def heuristic(self, key, state):
            return 3 * state["saved"]

    problem, lengths = Hinted(), (9, 18, 45)
    search, candidates = plan_search(problem, lengths, leaves=Leaves()), jax.random.uniform(KEY, (1, 3, 45, 2))
    scores = jax.jit(lambda: blocks.scores(search.runs(KEY, candidates, count), lengths, None))()
    for plan, length in enumerate(lengths):
        alone = jax.vmap(lambda actions: aj.Planner.rollout(problem, KEY, problem.initial_state(KEY), actions), 2)
        np.testing.assert_allclose(scores[plan], alone(candidates[:, plan, :length].swapaxes(0, 1)), rtol=1e-4)


@pytest.mark.parametrize(
    ("short", "long", "event", "gain", "winner"),
    [
        (0.1, 0.2, None, 0.0, 10),  # −0.01 a step, kept up, beats −0.04.
        (0.2, 0.1, None, 0.0, 30),
        (0.2, 0.1, None, 0.8, 30),  # Over 30 steps the long plan leads by 0.9,
        (0.2, 0.1, None, 1.0, 10),  # which the tree can make up.
        (0.1, 0.2, 20, 0.0, 30),
        (0.1, 0.2, 9, 0.0, 10),
    ],
)
def test_the_shorter_plan_is_credited_with_its_rate_unless_it_ends_before_an_event(short, long, event, gain, winner):
    stakes = jnp.ones(30) if event is None else jnp.ones(30).at[event].set(100)
    plans = Plans.of(jnp.tile(jnp.array([short, long])[None, :, None], 30))._replace(stakes=stakes)
    verdict = trial.best_plan(KEY, plan_search(Saver(), (10, 30)), plans, jnp.float32(gain))
    assert verdict.horizon == winner
    assert float(verdict.value) == pytest.approx(-winner * float(verdict.action[0]) ** 2, rel=1e-4)


def test_the_default_budget_follows_what_values_the_leaves():
    solver = aj.make_solver("advt-wide", Saver())
    assert (solver.simulations, solver.leaf_values(Saver())) == (8192, "long plans")
    assert solver.replace(spread=0.2).simulations == 8192
    for change in {"max_depth": 5}, {"random_rollout": 10}, {"guide": random_guide(Saver(), 0)}:
        assert not solver.replace(**change).horizons(Saver())
        assert solver.replace(**change).simulations == 2**17
        assert aj.make_solver("advt-wide", Saver(), **change).simulations == 2**17
        assert aj.make_solver("advt-wide", Saver(), simulations=8192).replace(**change).simulations == 8192
    for problem in aj.make_problem("pushbox2d"), Saver(rollout_steps=0), Saver(horizon=5):
        assert aj.make_solver("advt-wide", problem).simulations == 2**17


class Corridor(Saver):
    """The last of three choices moves on, and the third move ends the episode with a reward."""

    action_space = aj.Choice(3)
    discount = 0.9

    def transition(self, key, state, action):
        return state | {"step": state["step"] + (action[0] == 2)}

    def reward(self, state, action, next_state):
        return 1.0 * self.terminal(next_state)

    def terminal(self, state):
        return state["step"] >= 3


def test_a_plan_of_choices_holds_its_last_and_the_tree_starts_from_it():
    problem = Corridor()
    space, search = problem.action_space, plan_search(problem, (15,), candidates=96)
    plan = jax.jit(search.improved_plan, static_argnums=2)(KEY, jnp.ones((15, 1)), 2)
    assert np.all(plan == 2)
    started = cells.with_plan(space, cells.first_cells(KEY, space, 3, 3 * 5, 0.1), plan[:5])
    assert np.all(cells.best(started)[2, 3:])


def test_a_node_that_no_wave_has_met_still_plays_the_plan():
    problem = Corridor()
    solver = aj.make_solver("advt-wide", problem, particles=8, simulations=1024)
    memory = aj.plan(problem, solver, aj.init(problem, solver, KEY), KEY)[1].tree
    unmet = (memory.tree.cells.visits.sum(axis=0) == 0) & (np.arange(solver.shape(problem).nodes) >= 3)
    assert unmet.sum() > 100 and np.all(cells.best(memory.tree.cells)[2, unmet])


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({}, 7),
        ({"heuristic": lambda self, key, state: state["saved"]}, 7),
        ({"constraint_cost": lambda self, state, action, next_state: action[0] ** 2, "cost_limit": 1.0}, 16),
    ],
)
def test_a_decision_holds_few_copies_of_the_model(changes, most):
    def transition(self, key, state, action):
        return Saver.transition(self, key, state, action + 1e-9 * jnp.cbrt(action))

    problem = variant(Saver, transition=transition, **changes)
    solver = aj.make_solver("advt-wide", problem, particles=8)
    state = jax.eval_shape(lambda key: aj.init(problem, solver, key), KEY)
    program = jax.make_jaxpr(lambda state, key: aj.plan(problem, solver, state, key))(state, KEY)
    names = [each.primitive.name for outer in jaxprs.body(program).eqns for each in jaxprs.nested(outer)]
    assert 0 < names.count("cbrt") <= most


@pytest.mark.slow
def test_it_still_pays_for_information():
    problem = Peek(horizon=20)
    result = aj.evaluate(problem, aj.make_solver("advt-wide", problem), episodes=16)
    assert result.heuristic == "long plans" and 8.2 < result.mean_return <= 8.5


@pytest.mark.slow
@pytest.mark.heavy
def test_it_swings_up_the_cart_pole_and_holds_it():
    problem = aj.make_problem("cartpole")
    assert aj.evaluate(problem, aj.make_solver("advt-wide", problem), episodes=4).mean_return > -105  # At random, −355.


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("cartpole", 40_000), ("pushbox2d", 16_000)])
def test_a_default_step_waits_for_the_host_only_around_its_halves(name, most, users_flags, monkeypatch):
    monkeypatch.setattr("advt_jax.belief.resampling.running_total", jnp.cumsum)  # As on an accelerator.
    problem = aj.make_problem(name)
    setup = Setup.checked(problem, aj.make_solver("advt-wide", problem, batching="lockstep"))
    launches = count_launches(Programs(setup, 2, jax.devices()[0]).advance.executable().as_text())
    assert launches.round_trips == 3 and launches.kernels < most
