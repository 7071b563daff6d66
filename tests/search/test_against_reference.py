import jax
import numpy as np
import pytest

import advt_jax as aj
from advt_jax.search.sequential.tree import ROOT
from tests.marks import slow_except
from tests.search.reference import Reference

WIDENING = {"action_factor": 1.0, "action_exponent": 0.4, "observation_factor": 1.0, "observation_exponent": 0.2}
CASES = {
    "advt": {"refinement": 1.0, "lipschitz": 50.0, "boundary_points": 8, "walk_steps": 4},
    "advt-mc": {"refinement": 30.0, "lipschitz": 50.0, "boundary_points": 8, "walk_steps": 4},
    "advt-r": {"refinement": 0.9, "lipschitz": 50.0},
    "pomcpow-i": WIDENING,
    "pomcpow-b": WIDENING | {"by_count": False},
}


class NearPuck(type(aj.make_problem("pushbox2d"))):
    """Starts beside the puck, so that pushes, collisions and several observations all occur."""

    def initial_state(self, key):
        return jax.numpy.array([5.5, 7.3, 5.5, 5.5]) + 0.6 * jax.random.uniform(key, (4,))

    def preset(self, solver):
        return {}


def compare(tree, index, node, reference):
    """Asserts that two subtrees are the same, and returns how many nodes and actions they hold."""
    nodes, actions = ({name: table.column(name) for name, *_ in table.layout} for table in tree[:2])
    rows = [row for row in range(1, tree.actions.end) if actions["node"][row] == index]
    assert nodes["visits"][index] == node.visits
    assert actions["visits"][rows].tolist() == [arm.visits for arm in node.arms]
    size = np.array([1, len(rows)])
    for row, arm in zip(rows, node.arms, strict=True):
        np.testing.assert_allclose(actions["action"][row], reference.action(arm), atol=1e-8)
        np.testing.assert_allclose([actions["value"][row], actions["diameter"][row]], [arm.value, arm.diameter], 1e-6)
        children = [child for child in range(1, tree.nodes.end) if nodes["parent"][child] == row]
        for child, twin in zip(children, arm.children, strict=True):
            assert tuple(nodes["observation"][child]) == twin.observation
            size += compare(tree, child, twin, reference)
    return size


@pytest.mark.parametrize("name", slow_except(CASES, "advt"))
def test_same_visits_values_and_splits_across_reuse(name):
    with jax.enable_x64():
        problem = NearPuck()
        solver = aj.make_solver(
            name, problem, simulations=200, max_depth=3, particles=64, exploration=60, **CASES[name]
        )
        reference, state = Reference(problem, solver), aj.init(problem, solver, jax.random.key(0))
        for step in range(3):
            key = jax.random.key(step + 1)
            action, state, info = aj.plan(problem, solver, state, key)
            best = reference.plan(np.asarray(state.belief.particles), key)
            tree = jax.device_get(state.tree)
            size = compare(tree, ROOT, reference.root, reference)
            assert size.tolist() == [tree.nodes.end - 1, tree.actions.end - 1]  # Nothing else is left.
            np.testing.assert_allclose(action, reference.action(best), atol=1e-8)
            assert info.depth >= 2
            assert (reference.root.visits > 200) == (step > 0)

            arm, child = max(
                ((arm, child) for arm in reference.root.arms for child in arm.children), key=lambda pair: pair[1].visits
            )
            rows = np.flatnonzero(tree.actions.column("node")[: tree.actions.end] == ROOT)
            played = tree.actions.column("action")[rows[reference.root.arms.index(arm)]]
            state, _ = aj.update(problem, solver, state, key, played, np.array(child.observation))
            reference.descend(arm, child.observation)
