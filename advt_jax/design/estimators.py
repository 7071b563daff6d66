"""Chooses how each parameter's slope is estimated: by replay wherever that is right, and otherwise by differences."""

from typing import NamedTuple

import numpy as np

from advt_jax.belief.history import Counted
from advt_jax.design import differences, replay
from advt_jax.design.playing import Player
from advt_jax.errors import ModelError
from advt_jax.gradients.entries import Entries
from advt_jax.model import edges, objective
from advt_jax.model.problem import Problem, defines

REPLAY, DIFFERENCES, REPLANNING = "replay", "differences", "replanning"
FEWEST_PARTICLES, PILOT_EPISODES = 50, 16
"""Where a replay leaves fewer effective particles, as a harmonic mean, differences are tried on so many episodes."""
SCORE_ERRORS = 5
"""A mean score that lies so many standard errors from 0 shows that the likelihood is not that of the readings."""


class Estimator(NamedTuple):
    name: str
    reason: str = ""  # Why it is not the replay.


def _by_the_code(problem: Problem, entries: Entries, replan: bool) -> dict[str, Estimator]:
    """Returns each parameter's estimator, as far as the model's code decides that."""

    def of(name: str, dependence: edges.Dependence) -> Estimator:
        parts = dependence.parts
        if replan:
            return Estimator(REPLANNING, "as asked")
        if objective.rewards_beliefs(problem):
            return Estimator(REPLANNING, "the planner's own belief is paid for")
        if not parts and name != "discount":
            return Estimator(REPLANNING, "the world doesn't depend on it")
        if not defines(problem, "log_likelihood"):
            return Estimator(DIFFERENCES, "the model has no log_likelihood")
        if edge := dependence.edge_in((*edges.FILTER, "reward", "constraint_cost")):
            return Estimator(DIFFERENCES, f"it may move an edge: {edge}")
        if "observe" in parts and "log_likelihood" not in parts:
            return Estimator(DIFFERENCES, "it changes observe, and not log_likelihood")
        if "initial_state" in parts and defines(problem, "known_at_start"):
            return Estimator(DIFFERENCES, "it may change what is known at the start")
        return Estimator(REPLAY)

    return {name: of(name, each) for name, each in edges.dependences(problem, entries.names).items()}


class Chooser:
    """Knows each parameter's estimator, by the model's code and then by how the replay fares."""

    def __init__(self, player: Player, replan: bool) -> None:
        self._player, self._deviations = player, dict[int, float]()
        self._estimators = _by_the_code(player.setup.problem, player.entries, replan)

    @property
    def batches(self) -> int:
        """Returns the fewest batches that all the slopes take."""
        return 1 + 4 * sum(self._estimators[name].name != REPLAY for name in self._player.entries.owners)

    def replayed(self, point: np.ndarray, episodes: range) -> tuple[np.ndarray, np.ndarray, dict[str, Estimator]]:
        """Plays the episodes at this `point`. Returns their totals, their slopes, and each parameter's estimator.

        The slopes are [episodes, 1 + costs, entries], and mean nothing where the estimator is not the replay.
        """
        player, chosen, owners = self._player, dict(self._estimators), self._player.entries.owners
        setup, names = player.at(point), [name for name, each in chosen.items() if each.name == REPLAY]
        if not names:
            totals = player.totals([setup], episodes)[0]
            return totals, np.zeros((*totals.shape, len(point))), chosen

        (totals, logs), entries = player.logged(setup, episodes), Entries.of(setup.world, names)
        found = replay.replayed(setup.world, entries, logs, setup.solver.batching)
        if not (finite := np.isfinite(found.slopes).all(axis=(0, 1))).all():
            raise ModelError(
                f"the slope by {entries.labels[np.argmin(finite)]} is NaN or infinite, as that of a square root or a "
                "norm is at 0; `advt check` may show where, and replan=True needs no gradient"
            )
        slopes = np.zeros((*totals.shape, len(point)))
        slopes[..., np.isin(owners, names)] = found.slopes
        if FEWEST_PARTICLES * found.scarcity.sum() > np.sum(logs.replay.records.use != Counted.NOTHING):
            for name in names:
                if self._differences_are_finer(point, np.flatnonzero(owners == name), slopes, episodes):
                    chosen[name] = Estimator(DIFFERENCES, "the readings are so sharp that a replay's slope is noisier")
        errors = found.scores.std(axis=0) / np.sqrt(len(episodes) - 1)
        for name in entries.owners[np.abs(found.scores.mean(axis=0)) > SCORE_ERRORS * errors].tolist():
            chosen[name] = Estimator(DIFFERENCES, "log_likelihood doesn't change with it as the readings do")
        return totals, slopes, chosen

    def _differences_are_finer(
        self, point: np.ndarray, entries: np.ndarray, slopes: np.ndarray, episodes: range
    ) -> bool:
        """Tells whether they are for the same number of episodes played, by the noisiest of a parameter's entries."""
        deviations = slopes[:, 0, entries].std(axis=0)
        if (entry := int(entries[deviations.argmax()])) not in self._deviations:
            self._deviations[entry] = differences.deviation(self._player, point, entry, episodes[:PILOT_EPISODES])
        return bool(self._deviations[entry] * np.sqrt(4 * len(entries)) < deviations.max())
