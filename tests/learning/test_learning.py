import json
import pickle
import signal
import sys
import warnings
import zipfile

import chex
import cloudpickle
import numpy as np
import pytest
from typer.testing import CliRunner

import advt_jax as aj
from advt_jax.cli import app
from advt_jax.guides.values import state_value
from advt_jax.learning import trial
from advt_jax.learning.fitting import stages
from advt_jax.learning.fitting.checkpoints import Checkpoint
from advt_jax.learning.learn import Learner
from advt_jax.learning.trial import unguided_rival
from tests.learning.models import Glider, Vault, trained

pytestmark = pytest.mark.heavy
BEST = 1e-5 * 0.9**6
"""Three steps to the sign, and three back."""


@pytest.fixture(scope="module")
def guide(_small):
    return trained(Vault(), 60)


@pytest.fixture
def file(guide, tmp_path):
    guide.save(tmp_path / "guide.npz")
    return tmp_path / "guide.npz"


def test_the_values_of_states_are_those_of_the_fully_observed_problem(guide):
    for place in range(4):
        state = {"place": np.int32(place), "door": np.True_, "open": np.False_}
        assert state_value(guide.parts, Vault(), None, state, 15) == pytest.approx(1e-5 * 0.9**place, rel=0.04)


@pytest.mark.slow
def test_the_values_of_beliefs_make_the_planner_pay_for_information(guide, monkeypatch):
    monkeypatch.setattr(trial, "ENOUGH_EPISODES", 256)  # The search alone comes within a tenth of the best.
    monkeypatch.setattr(trial, "ENOUGH_STEPS", 10_000)
    measured = trial.Trial([Vault()], seed=0, seconds=None).close(guide, None, None)
    returns = {name: mean for name, (mean, _) in measured.report["trial"]["returns"].items()}
    assert returns["with the guide"] == pytest.approx(BEST, rel=1e-3)
    shallow = aj.evaluate(Vault(), aj.make_solver("advt-wide", Vault(), simulations=1024, max_depth=5), episodes=32)
    assert returns["proposals alone"] > 0.8 * BEST > shallow.mean_return
    assert returns["with the guide"] > returns["without the guide"] > shallow.mean_return  # That has long plans.
    assert measured.helps and "The guide helps" in measured.summary()


@pytest.mark.slow
def test_a_budget_that_compiling_has_eaten_tries_only_the_proposals():
    with warnings.catch_warnings(action="ignore", category=aj.AdvtWarning):
        hurried = aj.learn(Vault(), minutes=1e-3, progress=False)
    assert set(hurried.report["trial"]["returns"]) == {"without the guide", "proposals alone", "with the guide"}


def misleading(guide):
    """Its parts, with the values upside down."""
    networks = {name: getattr(guide.parts, name) for name in ("states", "beliefs", "proposals")}
    return guide.parts._replace(**{name: each._replace(scale=-each.scale) for name, each in networks.items()})


@pytest.mark.slow
def test_a_harmful_guide_is_left_out_and_says_so(guide, monkeypatch, capsys):
    monkeypatch.setattr(Learner, "_best_checkpoint", lambda self: Checkpoint(misleading(guide), np.zeros(0)))
    with pytest.warns(aj.AdvtWarning, match="does not help, so every solver leaves it out"):
        harmful = aj.learn(Vault(), iterations=1)
    assert harmful.helps is False and harmful.use == "nothing" and "measuring" in capsys.readouterr().err
    with pytest.warns(aj.AdvtWarning, match="leaves the guide out"):
        guided = aj.evaluate(Vault(), aj.make_solver("advt-wide", Vault(), simulations=1024, guide=harmful), episodes=8)
    unguided = aj.evaluate(Vault(), aj.make_solver("advt-wide", Vault(), simulations=1024), episodes=8)
    np.testing.assert_array_equal(guided.returns, unguided.returns)


@pytest.mark.slow
def test_learning_goes_on_from_a_guide_under_a_changed_model(guide, file):
    changed = Vault(prize=1.2e-5)
    with warnings.catch_warnings(action="error", category=aj.AdvtWarning):
        warnings.filterwarnings("ignore", "The guide does not help measurably")  # The search alone is nearly as good.
        later = aj.learn(changed, iterations=4, start=file, out=file, progress=False)
        assert aj.Guide.load(file, changed).digest == later.digest
    assert later.report["start"] == guide.digest
    assert later.report["trial"]["returns"]["with the guide"][0] == pytest.approx(1.2 * BEST, rel=1e-3)
    state = {"place": np.int32(3), "door": np.True_, "open": np.False_}

    def error(start):
        return abs(state_value(trained(changed, 4, start=start).parts, changed, None, state, 15) - 1.2e-5 * 0.9**3)

    assert error(guide.replaced(use="nothing")) < error(None)  # A start of no use is never handed back as it was.


@pytest.mark.slow
def test_the_guide_is_saved_as_it_improves_and_on_sigterm(tmp_path, monkeypatch):
    out, saved = tmp_path / "guide.npz", []

    def watched(stage, progress, iterate=stages.Stage.iterate):
        if stage.name == "beliefs" and stage.iterations == 3:
            saved.append(aj.Guide.read(out).report["iterations"])
            signal.raise_signal(signal.SIGTERM)
        iterate(stage, progress)

    monkeypatch.setattr(stages.Stage, "iterate", watched)
    earlier = signal.signal(signal.SIGTERM, lambda *arguments: sys.exit(143))
    try:
        with pytest.raises(SystemExit):
            aj.learn(Vault(), iterations=20, out=out, progress=False)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert saved == [[20, 2]]
    assert aj.Guide.load(out, Vault()).report["iterations"] == [20, 3]


@pytest.mark.slow
def test_iterations_repeat_exactly_and_ctrl_c_keeps_what_was_learned(guide, monkeypatch, tmp_path):
    first, again, other = (trained(Vault(), 3, seed).digest for seed in (0, 0, 1))
    assert first == again != other

    def interrupted(stage, progress, iterate=stages.Stage.iterate):
        if progress > 0.1:
            raise KeyboardInterrupt
        iterate(stage, progress)

    monkeypatch.setattr(stages.Stage, "iterate", interrupted)
    monkeypatch.setattr(trial.Trial, "close", lambda *arguments: interrupted(None, 1))
    out = tmp_path / "stopped.npz"
    result = CliRunner().invoke(app, ["learn", "tests.learning.models:Vault", "--iterations", "20", "--out", str(out)])
    assert result.exit_code == 130 and "not measured" in result.stdout
    stopped = aj.Guide.load(out, Vault())
    assert stopped.report["iterations"] == [3, 0] and stopped.contents == "values of states"


@pytest.mark.slow
def test_continuous_actions_from_a_heuristic_of_the_wrong_scale():
    with pytest.warns(aj.AdvtWarning, match="kernel"):
        guide = trained(Glider(), 50)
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


@pytest.mark.parametrize("use", ["plans", "proposals"])
def test_an_agent_keeps_its_guides_use(guide, use, tmp_path):
    agent = aj.Agent(Vault(), aj.make_solver("advt-wide", Vault(), guide=guide.replaced(use=use), simulations=1024))
    agent.reset(particles={"place": np.array([3]), "door": np.array([True]), "open": np.array([False])})
    assert agent.act() == 0
    assert agent.info.value == pytest.approx(1e-5 * 0.9**3, rel=0.2)
    agent.save(tmp_path / "agent.npz")
    assert aj.Agent.load(tmp_path / "agent.npz", Vault()).solver.guide.use == use


@pytest.mark.parametrize("name", ["advt", "pomcpow", "lceopt", "advt-wide"])
def test_a_guide_of_no_use_is_left_out_by_every_solver(guide, name):
    settings = {"max_depth": 3, "random_rollout": 2}
    solver = aj.make_solver(name, Vault(), guide=guide.replaced(use="nothing"), **settings)
    assert solver.learned is None and solver.leaf_values(Vault()) == "2 random steps, with the guide left out"
    assert solver.replace(guide=guide).learned is not None


def test_proposals_alone_report_no_simulations(guide, tmp_path):
    solver = aj.make_solver("advt-wide", Vault(), guide=guide.replaced(use="proposals"))
    (result,) = aj.sweep({"problems": [Vault()], "solvers": [solver], "episodes": 1}, tmp_path)
    assert result.simulations == result.simulations_per_second == 0


def test_proposals_alone_are_explained_in_a_recording(guide):
    solver = aj.make_solver("advt-wide", Vault(), guide=guide.replaced(use="proposals"))
    recording = aj.record(Vault(), solver)
    assert len(recording.actions) > 0
    for action, explanation in zip(recording.actions, recording.explanations, strict=True):
        assert explanation.actions.tolist() == [action.tolist()]
        assert np.isfinite(explanation.values).all() and "inf" not in str(explanation)


def test_the_trials_rival_has_the_budget_that_a_user_gets():
    for problem in Glider(), Vault():
        assert unguided_rival(problem).budget == aj.make_solver("advt-wide", problem).budget


@pytest.mark.slow
@pytest.mark.parametrize("use", ["values", "nothing"])
def test_a_stop_in_the_first_stage_leaves_the_start_as_it_was(guide, file, use, monkeypatch):
    start, on_disk = guide.replaced(use=use), []
    start.save(file)

    def interrupted(stage, progress, iterate=stages.Stage.iterate):
        on_disk.append(aj.Guide.read(file).digest)
        if stage.iterations == 3:
            raise KeyboardInterrupt
        iterate(stage, progress)

    monkeypatch.setattr(stages.Stage, "iterate", interrupted)
    aj.learn(Vault(), iterations=10, start=file, out=file, progress=False)
    assert [*on_disk, aj.Guide.read(file).digest] == [start.digest] * 5


def test_the_command_replaces_no_file_that_nobody_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(app, ["learn", "no-such-problem"]).exit_code and not list(tmp_path.iterdir())
    (tmp_path / "guide.npz").write_text("earlier work")
    assert "guide.npz exists" in str(CliRunner().invoke(app, ["learn", "lqg"]).exception)
    assert (tmp_path / "guide.npz").read_text() == "earlier work"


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
    np.savez(file, **arrays | {"description": json.dumps(description | {"format": 4})})
    with pytest.raises(aj.InputError, match="format 4"):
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
        (lambda guide: aj.learn(Vault(), start=3), "start must be a guide"),
        (lambda guide: aj.learn(Glider(), start=guide), "for another problem"),
        (lambda guide: aj.learn(Vault(), out="no/such/folder/guide.npz"), "can't write"),
        (lambda guide: guide.replaced(use="value"), "values"),
        (lambda guide: aj.make_solver("advt", Vault(), guide="guide.npz"), "Guide.load"),
        (lambda guide: aj.make_solver("advt", Vault(), guide=guide, random_rollout=3), "give one of them"),
        (lambda guide: aj.make_solver("random", Vault(), guide=guide), "does not search"),
        (lambda guide: aj.make_solver("advt-wide", Glider(), guide=guide), "for another problem"),
    ],
)
def test_bad_input(guide, call, message):
    with pytest.raises(aj.InputError, match=message):
        call(guide)
