import json
import pickle
import zipfile

import chex
import cloudpickle
import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import advt_jax as aj
from advt_jax.cli import app
from advt_jax.guides.encoding import Encoding
from advt_jax.guides.networks import Network
from advt_jax.guides.values import state_value
from advt_jax.learning import stages, training, trial
from advt_jax.learning.learn import Learner
from advt_jax.learning.replay import Experience
from advt_jax.learning.survey import survey
from tests.learning.models import Glider, Vault, shrink
from tests.toys import Linear

pytestmark = pytest.mark.heavy
BEST = 1e-5 * 0.9**6
"""Three steps to the sign, and three back."""


@pytest.fixture(scope="module", autouse=True)
def _small():
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch)
        yield


@pytest.fixture(scope="module")
def guide(_small):
    return Learner(Vault(), None, 60, 0, False).train()


@pytest.fixture
def file(guide, tmp_path):
    guide.save(tmp_path / "guide.npz")
    return tmp_path / "guide.npz"


def test_the_values_of_states_are_those_of_the_fully_observed_problem(guide):
    for place in range(4):
        state = {"place": np.int32(place), "door": np.True_, "open": np.False_}
        assert state_value(guide.parts, Vault(), None, state, 15) == pytest.approx(1e-5 * 0.9**place, rel=0.04)


@pytest.mark.slow
def test_the_values_of_beliefs_make_the_planner_pay_for_information(guide, capsys):
    measured = Learner(Vault(), None, 1, 0, True).measured(aj.Guide.restored(*guide.stored(), ""))
    returns = {name: mean for name, (mean, _) in measured.report["trial"]["returns"].items()}
    assert returns["with the guide"] == pytest.approx(BEST, rel=1e-3)
    shallow = aj.evaluate(Vault(), aj.make_solver("advt-wide", Vault(), simulations=1024, max_depth=5), episodes=32)
    assert returns["proposals alone"] > 0.8 * BEST > shallow.mean_return
    assert returns["with the guide"] > returns["without the guide"] > shallow.mean_return  # That has long plans.
    assert measured.helps and "The guide helps" in measured.summary()
    assert "measuring" in capsys.readouterr().err


def test_a_guide_that_does_not_help_says_so(guide, monkeypatch):
    found = {"episodes": 8, "simulations": 1, "returns": {}, "gain": [-3.0, 1.0]}
    monkeypatch.setattr(Learner, "train", lambda self: aj.Guide(guide.parts, guide.stored()[0]["problem"]))
    monkeypatch.setattr(trial, "measure", lambda *arguments: found)
    with pytest.warns(aj.AdvtWarning, match="does not help, so leave it out"):
        assert aj.learn(Vault(), progress=False).helps is False


@pytest.mark.slow
def test_iterations_repeat_exactly_and_ctrl_c_keeps_what_was_learned(guide, monkeypatch, tmp_path):
    first, again, other = (Learner(Vault(), None, 3, seed, False).train().digest for seed in (0, 0, 1))
    assert first == again != other

    def interrupted(stage, progress, iterate=stages.Stage.iterate):
        if progress > 0.1:
            raise KeyboardInterrupt
        iterate(stage, progress)

    monkeypatch.setattr(stages.Stage, "iterate", interrupted)
    monkeypatch.setattr(trial, "measure", lambda *arguments: interrupted(None, 1))
    out = tmp_path / "stopped.npz"
    result = CliRunner().invoke(app, ["learn", "tests.learning.models:Vault", "--iterations", "20", "--out", str(out)])
    assert result.exit_code == 130 and "not measured" in result.stdout
    stopped = aj.Guide.load(out, Vault())
    assert stopped.report["iterations"] == [3, 0] and stopped.contents == "values of states"


@pytest.mark.slow
def test_continuous_actions_from_a_heuristic_of_the_wrong_scale():
    with pytest.warns(aj.AdvtWarning, match="kernel"):
        guide = Learner(Glider(), None, 50, 0, False).train()
        solver = aj.make_solver("advt-wide", Glider(), guide=guide, simulations=4096, particles=200, refresh_below=0)
        agent = aj.Agent(Glider(), solver)
    heading, speed = agent.act()
    assert (heading, speed) == (pytest.approx(np.pi, abs=0.35), 1)
    assert agent.info.value == pytest.approx(1e6 * 0.95**2, rel=0.07)


def test_sequential_solvers_use_the_values_of_states(guide, tmp_path):
    solver = aj.make_solver("advt", Vault(), guide=guide, simulations=50, max_depth=1, particles=8)
    agent = aj.Agent(Vault(), solver)
    agent.reset(particles={"place": np.array([3]), "door": np.array([True]), "open": np.array([False])})
    assert agent.act() == 0
    assert agent.info.value == pytest.approx(1e-5 * 0.9**3, rel=0.04)
    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", Vault()).solver.guide.digest == guide.digest
    with pytest.warns(aj.AdvtWarning, match="prize was 1e-05"):
        agent.problem = Vault(prize=1)


def test_the_file(guide, file):
    loaded = aj.Guide.load(file, Vault())
    assert loaded.digest == guide.digest and loaded.report == guide.report
    chex.assert_trees_all_equal(loaded, guide, strict=True)
    arrays = dict(np.load(file, allow_pickle=False))
    with pytest.warns(aj.AdvtWarning, match="prize was 1e-05"):
        aj.Guide.load(file, Vault(prize=2))
    with pytest.raises(aj.InputError, match="is for another problem, Vault: its state is"):
        aj.Guide.load(file, Glider())

    description = json.loads(str(arrays["description"]))
    np.savez(file, **arrays | {"description": json.dumps(description | {"format": 2})})
    with pytest.raises(aj.InputError, match="format 2"):
        aj.Guide.load(file, Vault())
    np.savez(file, **arrays | {"guide.states.scale": np.nan})
    with pytest.raises(aj.InputError, match="damaged"):
        aj.Guide.load(file, Vault())
    file.write_bytes(pickle.dumps(arrays))
    assert not zipfile.is_zipfile(file)
    with pytest.raises(aj.InputError, match="not a saved guide"):
        aj.Guide.load(file, Vault())


def test_sweeps_know_a_guide_by_its_content(guide, file, tmp_path):
    table = {"problems": [Vault()], "solvers": ["advt-wide"], "simulations": 1024, "episodes": 2}
    (first,) = aj.sweep(table | {"guide": str(file)}, tmp_path / "out")
    assert first.mean_return == pytest.approx(BEST, rel=1e-3) and "advt learn" not in first.summary()
    shipped = cloudpickle.loads(cloudpickle.dumps(aj.make_solver("advt-wide", Vault(), guide=guide))).guide
    (more,) = aj.sweep(table | {"guide": shipped, "episodes": 3}, tmp_path / "out")
    assert len(more.returns) == 3 and more.heuristic == "a learned guide"

    changed = guide.parts._replace(states=guide.parts.states._replace(scale=2 * guide.parts.states.scale))
    aj.Guide(changed, guide.stored()[0]["problem"]).save(file)
    with pytest.raises(aj.InputError, match=f"guide was '{guide.digest}'"):
        aj.sweep(table | {"guide": str(file)}, tmp_path / "out")
    (plain,) = aj.sweep(
        table | {"guide": str(file), "solvers": [{"name": "advt-wide", "guide": False}]}, tmp_path / "b"
    )
    assert "advt learn" in plain.summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda guide: aj.learn(Vault(), minutes=0), "must be positive"),
        (lambda guide: aj.learn(Vault(), minutes=1, iterations=1), "not both"),
        (lambda guide: aj.make_solver("advt", Vault(), guide="guide.npz"), "Guide.load"),
        (lambda guide: aj.make_solver("advt", Vault(), guide=guide, random_rollout=3), "give one of them"),
        (lambda guide: aj.make_solver("random", Vault(), guide=guide), "does not search"),
        (lambda guide: aj.make_solver("advt-wide", Glider(), guide=guide), "for another problem"),
    ],
)
def test_bad_input(guide, call, message):
    with pytest.raises(aj.InputError, match=message):
        call(guide)


def test_a_trace_ends_before_an_exploring_step():
    ones, network = np.ones((1, 4), np.float32), Network.fresh(np.random.default_rng(0), (1, 2, 2, 1))
    greedy, goes_on = np.array([[True, True, False, True]]), np.array([[True, True, True, False]])
    steps = Experience(None, None, None, greedy, ones, ones * [0.9, 0.9, 0.9, 0], ones[..., None], 5 * ones, goes_on)
    wanted = [1 + 0.9 * (5 + 5.5) / 2, 5.5, 1 + 0.9 * (5 + 1) / 2, 1]
    np.testing.assert_allclose(training.lambda_returns(network, steps, 0.5)[0], wanted, rtol=1e-6)


def test_the_encoding_ignores_units_and_flags_whole_numbers():
    random = np.random.default_rng(0)
    samples = np.stack([random.normal(size=500), random.integers(3, 8, 500), np.zeros(500)], axis=1)
    moved = samples * [1e-4, 1, 1] + [0.01, 0, 1e6]
    for first, second in zip(Encoding.of(samples)(samples), Encoding.of(moved)(moved), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-3)
    np.testing.assert_allclose(Encoding.of(samples)(samples)[1][:, :5], samples[:, 1:2] == np.arange(3, 8), atol=1e-6)


@pytest.mark.slow
def test_the_survey_does_not_follow_an_unstable_system_away():
    found = survey(Linear(decay=1.5, horizon=200, discount=0.99, rollout_steps=1), np.random.default_rng(0))
    farthest = np.abs(found.archive.entries).max()
    assert 5 < farthest <= np.sqrt(found.cost_limit) < 20  # A step costs the square of the state.


def test_states_far_worse_than_usual_do_not_drown_the_others():
    costly = np.arange(64 * 16).reshape(64, 16) % 2 == 1
    features, nothing = costly[..., None].astype(np.float32), np.zeros(costly.shape, np.float32)
    rewards = np.where(costly, -1e3, -1).astype(np.float32)
    memory = Experience(features, nothing, features, costly | True, rewards, nothing, features, nothing, costly & False)
    fit, errors = jax.jit(training.fit_values), {}
    for usual in 1.0, np.inf:
        state = training.TrainState.of(Network.fresh(np.random.default_rng(0), (1, 16, 16, 1)))
        for seed in range(20):
            hyper = training.Hyperparameters(np.uint32(seed), 96, 64, *np.float32([3e-3, 0, 0.05, usual]))
            state = fit(state, memory, hyper)
        errors[usual] = abs(float(state.target_network(np.zeros(1))[0]) + 1)
    assert errors[1.0] < 0.25 < 0.5 < errors[np.inf]  # Without a usual size, all errors count alike.
