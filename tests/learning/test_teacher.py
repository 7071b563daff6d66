"""Learning from a user's controller."""

import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.learning import trial
from advt_jax.learning.trial import CONTROLLER, UNGUIDED
from advt_jax.search.engine import engine
from tests.learning.models import Vault, trained


def reader(key, particles):
    """The best that can be done: walk to the sign, walk back, and open the door."""
    share, place = particles["door"].mean(), particles["place"][0]
    return jnp.where(jnp.abs(share - 0.5) < 0.49, 1, jnp.where(place > 0, 0, 2 + jnp.round(share)))


def paired(count, **means):
    luck, noise = 100.0 * np.arange(count), np.resize([1.0, -1.0], count)
    names = {"unguided": UNGUIDED, "controller": CONTROLLER}
    return {
        names.get(name, name): luck + mean + noise * (-1) ** i * bool(i) for i, (name, mean) in enumerate(means.items())
    }


@pytest.mark.parametrize(
    ("count", "unguided", "values", "best"),
    [
        (32, -5, 1.0, "values"),
        (32, -5, 0.1, CONTROLLER),  # Ahead, but not by its whole interval.
        (4, -5, 50, CONTROLLER),  # So few episodes may hide a rare loss.
        (32, 5, 1.0, UNGUIDED),
    ],
)
def test_only_a_clear_gain_replaces_the_controller(count, unguided, values, best):
    assert trial.best_way(paired(count, controller=0, unguided=unguided, values=values)) == best


def test_the_unguided_search_stays_in_the_race_while_any_way_is_near_it():
    assert trial.clearly_behind(paired(32, values=0, unguided=-9, proposals=-5)) == ["proposals", UNGUIDED]
    assert trial.clearly_behind(paired(32, values=0, unguided=-0.1, proposals=-5)) == ["proposals"]


@pytest.mark.slow
def test_a_guide_starts_from_the_controller_and_needs_it_unless_it_is_better(tmp_path):
    problem, best = Vault(), 1e-5 * 0.9**6
    guide = trained(problem, 20, policy=reader)
    proposals = aj.make_solver("advt-wide", problem, guide=guide.replaced(use="proposals"), simulations=1024)
    assert aj.evaluate(problem, proposals, episodes=8).mean_return == pytest.approx(best, rel=1e-3)

    trial.Trial([problem], 0, None, aj.Policy(reader)).close(guide, None, None).save(tmp_path / "guide.npz")
    level = aj.Guide.load(tmp_path / "guide.npz", problem)
    assert level.use == "controller" and "Against the controller reader" in level.summary()
    with pytest.raises(aj.InputError, match="give advt-wide that controller"):
        aj.make_solver("advt-wide", problem, guide=level)
    assert engine(aj.make_solver("advt-wide", problem, guide=level, policy=reader)).controller is not None

    idle = aj.Policy(lambda key, particles: 0)
    better = trial.Trial([problem], 0, None, idle).close(guide, None, None)
    assert better.report["trial"]["controller"]["gain"][0] == pytest.approx(best, rel=1e-3)
    assert engine(aj.make_solver("advt-wide", problem, guide=better, policy=idle)).controller is None
    assert engine(aj.make_solver("advt-wide", problem, guide=better, policy=reader)).controller is not None


def test_a_controller_that_gives_nan_is_named_before_any_learning():
    def lost(key, particles):
        return jnp.nan

    with pytest.raises(aj.ModelError, match=r"under the controller lost, .* NaN"):
        aj.learn(Vault(), policy=aj.Policy(lost, particles=8), progress=False)


def test_a_slow_controller_plays_only_its_share_of_the_budget(monkeypatch):
    monkeypatch.setattr(trial.Episodes, "seconds_each", lambda self, name: 3.0)
    opening = trial.Trial([Vault()], 0, 600, aj.Policy(reader))
    opening._controllers_trajectories()
    assert len(opening.returns(CONTROLLER)) == trial.OPENING_SHARE * 600 / 3
