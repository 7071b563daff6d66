"""Designs against closed forms."""

import numpy as np
import optax
import pytest

import advt_jax as aj
from tests.design.models import Dart, Regulator
from tests.design.test_sensitivity import IDLE, OPTIMAL

BOUNDS = {"noise": (0.1, 2.0)}


def price(problem):
    return 0.25 / problem.noise**2


@pytest.mark.heavy
def test_the_best_sensor_is_found_from_either_side_with_nothing_compiled_anew(compilations):
    for start in 0.15, 1.5:
        compilations.clear()
        design = aj.optimize_problem(Regulator(noise=start), OPTIMAL, BOUNDS, price=price)
        assert design.problem.noise == design.parameters["noise"] == pytest.approx(0.497406, rel=0.05)
        assert design.improved and design.gain > design.gain_ci95 and not design.interrupted
        assert design.path["noise"][0] == pytest.approx(start) and len(design.history) == 32
    assert not compilations


@pytest.mark.heavy
def test_a_climb_that_goes_downhill_returns_the_start():
    design = aj.optimize_problem(Regulator(), OPTIMAL, BOUNDS, price=price, iterations=2, optimizer=optax.scale(1.0))
    assert design.candidate["noise"] != 0.5 == design.parameters["noise"] == design.problem.noise
    assert not design.improved and design.gain < 0 and "start is kept" in design.summary()


@pytest.mark.heavy
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_best_that_was_confirmed(presses):
    left = [presses]

    def interrupting(problem):
        if problem.noise < 0.8 and left[0]:
            left[0] -= 1
            raise KeyboardInterrupt
        return price(problem)

    design = aj.optimize_problem(Regulator(noise=1.5), OPTIMAL, BOUNDS, price=interrupting)
    assert design.interrupted and len(design.history) < 5
    assert design.parameters["noise"] < 0.8 if presses == 1 else design.parameters["noise"] == 1.5
    assert (design.to_dict()["gain"] is None) == (presses == 2)


@pytest.mark.slow
@pytest.mark.heavy
def test_an_edge_is_climbed_by_differences():
    design = aj.optimize_problem(Dart(target=1.5), IDLE, {"target": (-2, 2)}, iterations=24, episodes=64)
    assert abs(design.parameters["target"]) < 0.35


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({}, "at least one"),
        ({"noise": (1.0, 1.0)}, "empty"),
        ({"noise": (2.0, 0.1)}, "empty"),
        ({"noise": (0.1, np.inf)}, "finite"),
        ({"noise": 0.1}, r"must be \(low, high\)"),
        ({"noise": ([0.1, 0.2], 1)}, r"must be \(low, high\)"),
        ({"horizon": (1, 9)}, "whole number"),
        ({"nois": (1, 9)}, "did you mean"),
        ({"discount": (0.5, 2)}, "discount must be"),
        (["noise"], "dictionary"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(aj.InputError, match=message):
        aj.optimize_problem(Regulator(), IDLE, bounds)
