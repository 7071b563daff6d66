"""`.pomdp` files."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.model.tables.problem import Rows
from advt_jax.model.tables.reader import read_tables
from advt_jax.plots.series import entry_names

PUMP = """# A pump wears out unseen, and a worn one is more often loud.
discount: 0.9
values: reward
states: sound worn r
actions: run repair
observations: quiet loud
start: 0.75 0.25 0

T: run
0.8 0.2 0
0 0.999999 0.000001
0 0 1
T: repair : * : sound 1

O: * : * : quiet 0.9
O: * : * : loud 0.1
O: run : worn
0.3 0.7
O: run : r 0 1

R: run : * : * : * 2
R: run : * : worn : loud -8
R: repair : * : * : * -3
"""
MOVES = [[[0.8, 0.2, 0], [0, 0.999999, 1e-6], [0, 0, 1]], [[1, 0, 0]] * 3]
READINGS = [[[0.9, 0.1], [0.3, 0.7], [0, 1]], [[0.9, 0.1]] * 3]


def read(text, encoding="utf-8"):
    return read_tables(text.encode(encoding))


@pytest.fixture
def pump(tmp_path):
    (tmp_path / "pump.POMDP").write_text(PUMP)
    return aj.make_problem(tmp_path / "pump.POMDP")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PUMP, "utf-8"),
        (PUMP.replace("\n", "\r\n"), "utf-8-sig"),
        (PUMP.replace("\n", "\r"), "utf-16"),
        (PUMP.replace("pump", "pümp"), "cp1252"),
        (PUMP.upper(), "ascii"),
        (PUMP.lower().replace(": run", ":RUN", 3).replace("actions:RUN", "actions: run"), "ascii"),
        (PUMP.replace(" ", "\u00a0\t").replace("-8", "- 8e0"), "utf-8"),
        (PUMP.replace("0.8 0.2", "0.79992 0.19998"), "ascii"),
        (PUMP.replace(": run", ": 0", 9).replace("actions: 0 repair", "actions: run repair"), "ascii"),
        (PUMP.replace("reward", "cost").replace("* 2", "* -2").replace("-8", "8").replace("-3", "+3"), "ascii"),
        (PUMP.replace("worn : loud -8", "worn\n2 -8"), "ascii"),
        (PUMP.replace("R: run : * : worn : loud -8", "R: run : *\n2 2\n2 -8\n2 2"), "ascii"),
    ],
    ids=range(12),
)
def test_every_spelling_gives_the_same_tables(text, encoding):
    tables = read(text, encoding)
    np.testing.assert_allclose(tables.transitions, MOVES)
    np.testing.assert_allclose(tables.readings, READINGS)
    np.testing.assert_allclose(tables.start, [0.75, 0.25, 0])
    rewards = np.broadcast_to(tables.rewards, (2, 3, 3))
    np.testing.assert_allclose(rewards, [[[2, 0.3 * 2 - 0.7 * 8, 2]] * 3, [[-3] * 3] * 3])


@pytest.mark.parametrize(
    ("line", "start"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: worn", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start include: sound 2", [0.5, 0, 0.5]),
        ("start exclude: sound", [0, 0.5, 0.5]),
    ],
)
def test_starts_and_named_entries(line, start):
    tables = read(PUMP.replace("start: 0.75 0.25 0", line) + "T: run identity\nT: run : r reset\nO: repair uniform")
    np.testing.assert_allclose(tables.start, start)
    np.testing.assert_allclose(tables.transitions[0], [[1, 0, 0], [0, 1, 0], start])
    np.testing.assert_allclose(tables.readings[1], 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0 0 1\n", "0 0.1 1\n", "line 12: the row T: run : r sums to 1.1"),
        ("0 0 1\n", "0 1\n", "line 9: expected 3 × 3 numbers, and found 8"),
        ("0.3 0.7", "0,3 0,7", "line 18: expected a number, not '0,3'"),
        ("0.3 0.7", "-0.3 1.3", "line 18: -0.3 is no probability"),
        ("* -3", "* nan", "line 23: expected a number"),
        ("run : worn\n", "run : warn\n", "line 17: unknown state 'warn'"),
        ("T: repair : * : sound 1", "", "no line for the row T: repair : sound"),
        ("values", "valeus", "line 3: .* 'valeus' is no keyword"),
        ("discount: 0.9", "discount: 90", "line 2: the discount must be from 0 to 1"),
        ("discount: 0.9", "", "no line for discount"),
        ("sound worn r", "sound worn sound", "line 4: 'sound' .* named twice"),
        ("sound worn r", "1000000000000", "line 4: .* the limit"),
        ("0.75 0.25 0", "0.75 0.5 0", "line 7: the start's probabilities sum to 1.25"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cause(old, new, message):
    with pytest.raises(aj.InputError, match=message):
        read(PUMP.replace(old, new))


def test_any_damage_gives_whole_tables_or_a_message():
    draws, opened = random.Random(0), 0
    odd = [":", "*", "T", "start", "include", "uniform", "identity", "reset", "0", "1", "-1", "1e99", "\n", "#", ""]
    for _ in range(1500):
        words = PUMP.replace("\n", " \n ").replace(":", " :").split(" ")
        for _ in range(draws.randint(1, 3)):
            place = draws.randrange(len(words))
            words[place : place + draws.choice([0, 1, 1, 2, 9])] = [draws.choice(draws.choice([odd, words]))]
        try:
            tables = read(" ".join(words))
        except aj.InputError as error:
            assert "line" in str(error)
            continue
        opened += 1
        for table in tables.start, tables.transitions, tables.readings:
            np.testing.assert_allclose(table.sum(axis=-1), 1)
        assert np.isfinite(tables.rewards).all()
    assert 50 < opened < 1000


def test_draws_follow_their_rows():
    rows = np.array([[0.1, 0, 0.2, 0.3, 0.15, 0.25], [0, 0, 0, 1, 0, 0]])
    keys = jax.random.split(jax.random.key(0), 20_000)
    for number, row in enumerate(rows):
        counts = np.bincount(jax.jit(jax.vmap(Rows.of(rows).draw, (0, None)))(keys, number), minlength=6)
        np.testing.assert_allclose(counts / len(keys), row, atol=0.01)
        assert not counts[row == 0].any()


def test_the_belief_is_exact_even_where_no_particle_was(pump, tmp_path):
    agent, exact = aj.Agent(pump, aj.Policy(particles=100)), np.array([0.75, 0.25, 0])
    for step, loud in enumerate([0, 1, 1, 0] + [1] * 45):
        agent.observe([0], loud)
        exact = exact @ np.array(MOVES[0]) * np.array(READINGS[0])[:, loud]
        exact /= exact.sum()
        np.testing.assert_allclose(np.bincount(agent.particles, minlength=3) / 100, exact, atol=0.011)
        if step == 10:
            assert 2 not in agent.particles
            agent.save(tmp_path / "agent.npz")
            agent = aj.Agent.load(tmp_path / "agent.npz", pump)
    assert exact[2] > 0.9


def test_a_policy_earns_its_exact_value_and_an_episode_ends_with_the_discount(pump):
    rewards = (np.array(MOVES[0]) * [2, -5, 2]).sum(axis=1)
    exact = np.array([0.75, 0.25, 0]) @ np.linalg.solve(np.eye(3) - 0.9 * np.array(MOVES[0]), rewards)
    never_repair = aj.Policy(lambda key, particles: 0, particles=8)
    result = aj.evaluate(pump, never_repair, episodes=512)
    assert (result.problem, result.horizon) == ("pump", 66)
    assert abs(result.mean_return - exact) < 1.5 * result.ci95 < 3
    with pytest.raises(aj.InputError, match="give max_steps"):
        aj.evaluate(pump.replace(discount=1), never_repair)


@pytest.mark.slow
def test_explanations_and_pictures_keep_the_names(pump):
    solver = aj.make_solver("advt", pump, simulations=200, particles=50)
    agent = aj.Agent(pump, solver)
    agent.act()
    assert all(name in str(agent.explain(levels=2)) for name in ("repair", "after * and quiet"))
    figure = aj.show(aj.record(pump.replace(horizon=5), aj.Policy(particles=8)))
    labels = [[label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes[:3]]
    assert labels == [["sound", "worn", "r"], ["run", "repair"], ["quiet", "loud"]]


def test_the_entries_of_a_state_are_named_by_its_fields():
    states = {"place": jnp.zeros((9, 2)), "wheel": {"angle": jnp.zeros(9)}}
    assert entry_names(states) == ["place[0]", "place[1]", "wheel.angle"]
