"""One wave of the wide search in plain NumPy, a simulation at a time. It shares only its draws with the library."""

import collections
import functools
import math

import jax
import numpy as np

from advt_jax.model import calls

fold = jax.random.fold_in
transition, observe, reward, terminal, heuristic = map(
    jax.jit, (calls.transition, calls.observe, calls.reward, calls.terminal, calls.heuristic)
)


def trusted(cells, node):
    weights, caution = cells.weights[:, node], 0.3 if node == 0 else 3.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(weights > 0, cells.values[:, node] - caution * cells.scales[node] / np.sqrt(weights), -np.inf)


def pick(cells, node, draw, lipschitz):
    """The cell for a uniform draw."""
    best, weights, values = np.argmax(trusted(cells, node)), cells.weights[:, node], cells.values[:, node]
    regrets = np.where(weights > 0, np.maximum(values[best] - values, 0), 0)
    bounds = (
        np.maximum(weights, 1) ** -0.5 + lipschitz * cells.diameters[:, node] - regrets / max(cells.scales[node], 1e-30)
    )
    odds, greed = 1 / (1 + np.maximum(-bounds, 0)), 0.5 * (node == 0)
    shares = (1 - greed) * odds / odds.sum() + greed * (np.arange(len(odds)) == best)
    return int(np.searchsorted(np.cumsum(shares)[:-1], draw, "right"))


def number_of(codebook, seen):
    fingerprint = sum(int(salt) * int(entry) for salt, entry in zip(codebook.salts, seen, strict=True)) % 2**32
    known = codebook.known.tolist()
    if fingerprint in known:
        return known.index(fingerprint)
    return int(codebook.used) if codebook.used < len(known) else fingerprint // 2**16 * len(known) // 2**16


def wave(problem, solver, cells, particles, key, scenario_key, number, codebook):
    """Returns the cells after the wave of this number. For a box of actions, and discrete observations."""
    shape, space = solver.shape(problem), problem.action_space
    key, scenario_key, count = fold(key, 2 * number + 1), fold(scenario_key, number + 1), shape.candidates
    normals = np.asarray(jax.random.normal(key, (space.size + 2, shape.levels, count)))
    luck = np.asarray(jax.random.uniform(fold(key, 1), (count,)))
    strata = (
        np.arange(shape.scenarios) + jax.random.uniform(fold(scenario_key, 0), (shape.scenarios,))
    ) / shape.scenarios
    starts, keys = (
        particles[(np.asarray(strata) * len(particles)).astype(int)],
        jax.random.split(fold(scenario_key, 1), shape.scenarios),
    )

    def noise(candidate, level):
        return (
            normals[2:, level, candidate]
            * math.exp(normals[0, level, candidate] / 2 - 0.25)
            * (candidate >= shape.cells)
        )

    def trial_level(candidate):
        return 1 + candidate % (shape.levels - 1) if candidate >= shape.cells and luck[candidate] < 0.15 else 0

    @functools.cache
    def cell_of(candidate, level, node):
        if level == 0:
            draw = (candidate - shape.cells + 0.5) / (count - shape.cells)
            return candidate if candidate < shape.cells else pick(cells, 0, draw, solver.lipschitz)
        if level != trial_level(candidate):
            return int(np.argmax(trusted(cells, node)))
        return pick(cells, node, (1 + math.erf(normals[1, level, candidate] / math.sqrt(2))) / 2, solver.lipschitz)

    returns = collections.defaultdict(dict)  # By level and scenario, then by node, cell and candidate.

    def simulate(candidate, scenario, level, node, state, history):
        cell, key = cell_of(candidate, level, node), keys[scenario]
        step = cells.deviations[:, cell, node] * noise(candidate, level) * space.width
        action = np.clip(cells.sites[:, cell, node] + step, space.low, space.high)
        moved, future = transition(problem, fold(key, 2 * level + 1), state, action), 0.0
        if not terminal(problem, moved):
            future = float(heuristic(problem, fold(key, 0), moved))
            if level + 1 < shape.levels:
                seen = np.ravel(observe(problem, fold(key, 2 * level + 2), state, action, moved))
                branch = (history + number_of(codebook, seen)) % shape.branches
                child = (1 + level * shape.branches + branch) * shape.cells + cell_of(candidate, 0, 0)
                history = 7 * (branch + 5 * cell_of(candidate, level + 1, child) + 1)
                future = 0.4 * future + 0.6 * simulate(candidate, scenario, level + 1, child, moved, history)
        total = float(reward(problem, state, action, moved)) + problem.discount * future
        if trial_level(candidate) <= level:
            returns[level, scenario][node, cell, candidate] = total
        return total

    for candidate in range(count):
        for scenario, state in enumerate(starts):
            simulate(candidate, scenario, 0, 0, state, 0)
    gains = collections.defaultdict(
        lambda: collections.defaultdict(list)
    )  # By level, node and cell, then by candidate.
    for (level, _), met in returns.items():
        for (node, cell, candidate), total in met.items():
            gains[level, node, cell][candidate].append(total - np.mean(list(met.values())))

    def surprise(level, node):
        """This wave's scale at the node, over the one that follows it."""
        tried = [tries for (at, where, _), tries in gains.items() if (at, where) == (level, node)]
        sums = [(abs(sum(each)), len(each)) for tries in tried for each in tries.values()]
        latest, old = np.divide(*np.sum(sums, axis=0)), cells.scales[node]
        return latest / (0.7 * old + 0.3 * latest) if old else 1

    def mean_gain(node, tries):
        judged = [gains for candidate, gains in tries.items() if node or candidate < shape.cells]
        return len(judged), np.mean(np.concatenate(judged)) if judged else 0.0

    new = jax.tree.map(np.array, cells)
    new.weights[:] *= (number / (number + 1)) ** 2
    for (level, node, cell), tries in list(gains.items()):
        best = np.argmax(trusted(cells, node))
        (own, mean), (rival, best_mean) = mean_gain(node, tries), mean_gain(node, gains[level, node, best])
        new.weights[cell, node] += (evidence := min(own, rival or own))
        target = mean - best_mean + cells.values[best, node]
        new.values[cell, node] += evidence * (target - cells.values[cell, node]) / new.weights[cell, node]
        new.visits[cell, node] += sum(map(len, tries.values()))

        tries = {candidate: gains for candidate, gains in tries.items() if candidate >= shape.cells}
        if not tries:
            continue
        centre = np.mean(np.concatenate(list(tries.values())))
        scores = np.array([sum(gains) - len(gains) * centre for gains in tries.values()])
        ranks = (scores > scores[:, None]).sum(1) + (scores == scores[:, None]).sum(1) / 2
        weights, steps = (
            np.maximum(np.log(0.4 * len(ranks) / ranks), 0),
            np.array([noise(each, level) for each in tries]),
        )
        shares, old = weights / (1 + weights.sum()), cells.deviations[:, cell, node]
        new.sites[:, cell, node] = np.clip(
            cells.sites[:, cell, node] + surprise(level, node) * shares @ steps * old * space.width,
            space.low,
            space.high,
        )
        new.deviations[:, cell, node] = old * np.sqrt(1 + 0.6 * shares @ (steps**2 - 1)) * (1 - 0.08 * shares.sum())
    return new
