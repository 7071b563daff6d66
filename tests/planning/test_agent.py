import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.planning import agent_programs
from advt_jax.xla.compiling import Compiled
from tests.toys import Linear, Needle, Peek, kalman

SMALL = aj.Solver(simulations=200, particles=5000, max_depth=2, capacity=50_000)


def test_an_agent_peeks_then_guesses_and_explains_itself(compilations):
    agent = aj.Agent(Peek(), aj.Solver(simulations=20_000, max_depth=2))
    action = agent.act()
    assert action[1] == 1
    explanation = agent.explain()
    assert np.array_equal(explanation.actions[explanation.chosen], action)
    assert f"{len(explanation.actions):,} candidates, 20,000 visits, depth 2 reached" in str(explanation)
    assert not explanation.branches()
    deeper = agent.explain(levels=2)
    guesses = {bool(seen): node.actions[node.chosen] for seen, node in deeper.branches()}
    np.testing.assert_allclose([guesses[True], guesses[False]], [[0.6, 0], [-0.6, 0]], atol=0.1)
    assert str(deeper).count("after * and") == deeper._repr_html_().count("<details") == 2
    agent.observe(action, True)
    assert np.all(agent.particles["prize"] > 0)
    np.testing.assert_allclose(agent.act(), [0.6, 0], atol=0.05)
    assert agent.explain().visits.sum() > 20_000  # The subtree was kept.
    assert compilations.count("jit(decide)") == 1


def test_observe_takes_any_action_in_any_form_and_without_act():
    agent = aj.Agent(Linear(), SMALL)
    agent.act()
    agent.observe([0.5], 1.1)
    agent.observe(np.array([-0.2], np.float64), np.array([0.4]))
    agent.observe(1, [1.9])
    assert agent.particles.mean() == pytest.approx(kalman(0.8, 0.3, 0.5, [0.5, -0.2, 1], [1.1, 0.4, 1.9])[0], abs=0.04)
    assert agent.act()[0] < -0.5
    assert agent.explain().visits.sum() == 200


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda agent: agent.observe([0.1, 0.2], 1), r"action must have shape \(1,\), not \(2,\)"),
        (lambda agent: agent.observe([0.1], [1, 0]), r"observation must have shape \(\)"),
        (lambda agent: agent.observe([3.0], 1), "outside the action space"),
        (lambda agent: agent.observe([np.nan], 1), "NaN"),
        (lambda agent: agent.observe([0.1], 0.5), "integers"),
        (lambda agent: agent.observe("left", 1), "array of numbers"),
        (lambda agent: agent.act(seconds=0), "positive"),
        (lambda agent: agent.act(simulations=-1), "simulations must be"),
        (lambda agent: agent.act(simulations=1, seconds=1), "not both"),
        (lambda agent: agent.explain(), "nothing to explain"),
    ],
)
def test_bad_calls_name_the_cause_and_change_nothing(call, message):
    agent = aj.Agent(Needle(), SMALL)
    before = agent.particles
    with pytest.raises(aj.InputError, match=message):
        call(agent)
    assert np.array_equal(agent.particles, before)


def test_an_impossible_observation_warns():
    agent = aj.Agent(Needle(), SMALL)
    agent.observe([0.5], 1)
    with pytest.warns(aj.AdvtWarning, match="no state was found"):
        agent.observe([0.4], 0)
    assert agent.status == aj.BeliefStatus.LOST
    assert agent.act()[0] > 0.5


def test_a_budget_in_seconds_is_spent_in_slices(monkeypatch, compilations):
    agent = aj.Agent(Linear(), SMALL)
    agent.act()
    before = len(compilations)
    monkeypatch.setattr("time.perf_counter", lambda: agent.simulations * 1e-4)  # A clock that runs on simulations.
    monkeypatch.setattr(agent, "simulations", 0)
    agent.act(seconds=0.5)
    assert 4900 <= agent.simulations <= 5000
    assert agent.explain().visits.sum() == 200 + agent.simulations
    assert len(compilations) == before


@pytest.mark.slow
@pytest.mark.heavy
def test_ten_thousand_steps_in_constant_memory(compilations):
    agent, random, state = (
        aj.Agent(Linear(), aj.Solver(simulations=10, particles=64, max_depth=2, capacity=500)),
        np.random.default_rng(0),
        0.0,
    )
    footprints, costs = [], []
    for step in range(10_000):
        action = agent.act()
        state = 0.8 * state + action[0] + 0.3 * random.normal()
        agent.observe(action, state + 0.5 * random.normal())
        costs.append(abs(agent.particles.mean() - state))
        if step in (100, 9999):
            footprints.append((sum(array.nbytes for array in jax.live_arrays()), len(compilations)))
    assert footprints[1] <= footprints[0]
    assert footprints[1][1] == footprints[0][1]
    assert np.mean(costs[-1000:]) < 0.35


def test_after_compile_nothing_compiles(compilations):
    agent = aj.Agent(Needle(), SMALL)
    agent.compile()
    before = len(compilations)
    agent.observe(agent.act(seconds=0.01), 1)
    agent.observe([1 - 1e-6], 1)
    assert agent.status != aj.BeliefStatus.FILTERED
    agent.reset()
    agent.act()
    assert len(compilations) == before


def test_the_rebuild_compiles_only_when_it_is_needed(compilations):
    agent = aj.Agent(Needle(), aj.Policy(particles=4999))
    agent.observe([0.5], 1)
    assert "jit(_filter)" in compilations
    assert "jit(rebuild)" not in compilations


@pytest.mark.parametrize("cores", [1, 2])
def test_a_core_that_a_kernel_leaves_idle_compiles_the_rebuild(cores, monkeypatch):
    started = []
    monkeypatch.setattr(agent_programs, "usable_cores", lambda: cores)
    monkeypatch.setattr(Compiled, "start", lambda program: started.append(program))
    programs = agent_programs.AgentPrograms(Needle(), SMALL)
    programs.start(None)
    assert started[0] is programs.decide and (programs.rebuild in started) == (cores > 1)
