"""Each rule by itself. test_against_reference.py checks widening, weights and backups inside the whole search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import advt_jax as aj
from advt_jax.geometry.cell import Cell
from advt_jax.plots.cells import owners
from advt_jax.search.sequential.particles import add_particle, draw_particle
from advt_jax.search.sequential.reuse import clear
from advt_jax.search.sequential.tree import ROOT, empty_tree
from tests.toys import Linear, Peek, Target

KEY = jax.random.key(0)


def grow(problem, solver, key=KEY):
    _, state, info = aj.plan(problem, solver, aj.init(problem, solver, key), key)
    return state.tree, info


def used(table, name):
    return np.asarray(table.column(name))[1 : table.end]


def widened(visits, factor, exponent):
    count = 0
    for visit in range(visits):
        count += count <= factor * visit**exponent
    return count


def test_widening_counts_and_particle_weights():
    problem = Linear()
    widening = {"action_factor": 2.1, "action_exponent": 0.3, "observation_factor": 1.3, "observation_exponent": 0.25}
    tree, _ = grow(problem, aj.make_solver("pomcpow", problem, simulations=600, max_depth=2, **widening))
    assert used(tree.nodes, "action_count").tolist() == [widened(n, 2.1, 0.3) for n in used(tree.nodes, "visits")]
    at_root = used(tree.actions, "node") == ROOT
    children, visits = used(tree.actions, "child_count")[at_root], used(tree.actions, "visits")[at_root]
    assert children.tolist() == [widened(n, 1.3, 0.25) for n in visits]

    owner, states = used(tree.particles, "node"), used(tree.particles, "state")
    assert len(owner) == 600
    for node in set(owner):
        weights = stats.norm.pdf(tree.nodes.column("observation")[node], states[owner == node], 0.5)
        np.testing.assert_allclose(
            np.exp(used(tree.particles, "log_total")[owner == node]), weights.cumsum(), rtol=1e-4
        )


def test_particles_are_drawn_by_weight():
    weights = np.random.default_rng(0).random(41) * (np.arange(41) % 5 != 1)
    tree, node = clear(empty_tree(Linear(), 2, 50), jnp.bool_(True)), jnp.int32(ROOT)
    logs = jnp.log(weights) - 300  # Far below what float32 can hold outside log space.
    for index in range(40):
        tree = jax.jit(add_particle)(tree, node, float(index), logs[index])
    drawn = jax.vmap(lambda key: draw_particle(key, tree, node, 40.0, logs[40]))(jax.random.split(KEY, 20_000))
    counts = np.bincount(np.asarray(drawn, int), minlength=41)
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], 20_000 * weights[weights > 0] / weights.sum()).pvalue > 1e-3


def test_optimistic_samples_fall_in_the_best_actions_cell():
    problem = Target()
    tree, _ = grow(problem, aj.make_solver("pomcpow", problem, simulations=30, max_depth=1))
    root, actions = aj.NodeView(problem.action_space, tree, jnp.int32(ROOT)), used(tree.actions, "action")

    def share_in_best_cell(**settings):
        drawn = jax.vmap(lambda key: aj.VoronoiOptimistic(**settings).propose(key, root))(jax.random.split(KEY, 2000))
        nearest = np.linalg.norm(drawn[:, None] - actions, axis=-1).argmin(1)
        return np.mean(nearest == used(tree.actions, "value").argmax())

    by_chance = share_in_best_cell(uniform_share=1)
    assert by_chance < 0.3
    assert share_in_best_cell(uniform_share=0) > 0.995
    assert share_in_best_cell(uniform_share=0.7) == pytest.approx(0.3 + 0.7 * by_chance, abs=0.04)


class Cylinder(Target):
    action_space = aj.Product(
        aj.Angle(), aj.Metric(aj.Box(0, 1), lambda a, b: jnp.abs(a - b).sum() ** 0.7), aj.Choice(2)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "name"), [(Target(), "advt"), (Target(), "advt-plus"), (Cylinder(), "advt")])
def test_cells_tile_the_space(problem, name):
    space, solver = (problem.action_space, aj.make_solver(name, problem, simulations=300, max_depth=1, refinement=20))
    tree, info = grow(problem, solver)
    root, rows = aj.NodeView(space, tree, jnp.int32(ROOT)), jnp.arange(1, tree.actions.end)
    assert len(rows) > 30

    def holds(index, action):
        return Cell(space, root.walls(index)).contains(action) & space.same_choices(root[index].action, action)

    points = jax.vmap(space.sample)(jax.random.split(KEY, 1000))
    inside = np.asarray(jax.jit(jax.vmap(jax.vmap(holds, (0, None)), (None, 0)))(rows, points))
    assert np.all(inside.sum(1) == 1)
    assert np.array_equal(rows[inside.argmax(1)], jax.jit(jax.vmap(root.locate))(points))
    assert np.array_equal(inside.argmax(1), owners(solver.explain(problem, tree, info), np.asarray(points)))
    assert jax.jit(jax.vmap(holds))(rows, used(tree.actions, "action")).all()


def test_drawn_rectangles_have_their_diameters():
    problem = Target()
    solver = aj.make_solver("advt-r", problem, simulations=200, max_depth=1)
    explanation = solver.explain(problem, *grow(problem, solver))
    points = np.asarray(jax.vmap(problem.action_space.sample)(jax.random.split(KEY, 100_000)))
    owner = owners(explanation, points)
    spans = [
        np.linalg.norm(np.ptp(points[owner == index], axis=0)) / 8**0.5 for index in range(len(explanation.actions))
    ]
    np.testing.assert_allclose(spans, explanation.diameters, atol=0.01)


def test_a_proposal_of_the_wrong_shape_is_named():
    class Short(aj.ActionWidening):
        def propose(self, key, node):
            return jnp.zeros(1)

    with pytest.raises(aj.InputError, match="propose must return one action"):
        grow(Target(), aj.Solver(actions=Short()))


def test_each_choice_comes_before_any_split():
    tree, _ = grow(Peek(), aj.Solver(simulations=100, max_depth=1))
    actions, origins = used(tree.actions, "action"), used(tree.actions, "origin")
    assert sorted(actions[:2, 1]) == [0, 1]
    assert np.array_equal(actions[2:, 1], actions[origins[2:] - 1, 1])


def test_the_pull_draws_actions_toward_the_rest_action():
    def mean_distance(pull):
        solver = aj.Solver(
            simulations=200, max_depth=1, refinement=50, pull=pull, rest_action=[-0.5, 0.5], exploration=100
        )
        firsts = [used(grow(Target(), solver, key)[0].actions, "action")[:4] for key in jax.random.split(KEY, 20)]
        return np.linalg.norm(np.array(firsts) - [-0.5, 0.5], axis=-1).mean()

    assert mean_distance(0.9) < 0.5 * mean_distance(0)


def test_continuous_observations_share_the_nearest_edge_within_delta():
    def edges(delta):
        tree, _ = grow(Linear(), aj.Solver(simulations=300, max_depth=2, refinement=0, delta=delta))
        return np.sort(used(tree.nodes, "observation")[1:])

    assert len(edges(100)) == 1
    assert len(edges(0)) == 300
    assert 0.5 < np.diff(edges(0.5)).min() < 1


@pytest.mark.slow
def test_a_full_tree_goes_on_improving_and_says_so():
    tree, info = grow(Linear(), aj.Solver(simulations=500, capacity=20))
    assert info.filled
    assert tree.nodes.end == 21
    assert used(tree.actions, "visits")[used(tree.actions, "node") == ROOT].sum() == 500
    assert not grow(Linear(), aj.Solver(simulations=500))[1].filled


def test_the_final_choice_needs_enough_visits():
    problem = Linear()
    for least in 1, 10, 1e6:
        tree, info = grow(problem, aj.Solver(simulations=500, max_depth=1, refinement=30, min_visits=least))
        visits, values = used(tree.actions, "visits"), used(tree.actions, "value")
        assert info.value == values[visits >= min(least, visits.max())].max()


class Advised(Target):
    horizon = 1
    advice: float = 0.4

    def first_action(self, key, particles):
        return jnp.full(2, jnp.where(self.advice < 0, jnp.nan, self.advice)) + particles.mean()


@pytest.mark.parametrize("name", ["pomcpow", "advt-wide"])
def test_the_root_tries_the_problems_action_first(name):
    agent = aj.Agent(Advised(), aj.make_solver(name, Advised(), simulations=20, particles=4))
    np.testing.assert_allclose(agent.act(), [0.4, 0.4], atol=0.05)  # The optimum, which so few draws would miss.
    if name == "pomcpow":
        np.testing.assert_array_equal(agent.explain().actions[0], np.float32([0.4, 0.4]))
    agent.problem = Advised(advice=-1)
    with pytest.raises(aj.ModelError, match=r"first_action returned NaN or infinity$"):
        agent.act()


def test_a_first_action_of_the_wrong_shape_is_refused():
    class Wrong(Target):
        def first_action(self, key, particles):
            return particles

    with pytest.raises(aj.ModelError, match=r"first_action must return one action, of shape \(2,\)"):
        aj.Agent(Wrong(), aj.Solver())
