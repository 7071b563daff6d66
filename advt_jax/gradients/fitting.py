"""Fits a problem's parameters to logged actions and observations."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from advt_jax.belief.history import Counted
from advt_jax.errors import AdvtWarning, InputError, ModelError, lookup
from advt_jax.gradients.ascent import ascend
from advt_jax.gradients.entries import Entries
from advt_jax.gradients.evidence import Evidence, require_likelihood
from advt_jax.gradients.logs import Log, replay_of
from advt_jax.gradients.scores import Curvature, Likelihood
from advt_jax.model import edges
from advt_jax.model.parameters import LAST_SEED, whole_number
from advt_jax.model.problem import Problem
from advt_jax.model.signatures import check_signatures
from advt_jax.xla.compiling import repeatable

if TYPE_CHECKING:
    from optax import GradientTransformation

RATE = 0.1
"""Adam's first step, and the greatest half-width of a central difference, as a shift."""
RUNS, MORE_PARTICLES, NEWTON_STEPS = 4, 4, 4
"""Near the peak each score comes from so many runs of a filter with so many times the particles."""


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """What `fit_parameters` found. It unpacks as its first three attributes.

    Attributes:
      problem: The problem with the fitted values.
      parameters: Those values, by name.
      history: The log-likelihood at each iteration.
      intervals: Each parameter's 95% interval, as (low, high). It is unbounded where the logs leave the value open.
      undetermined: The names of the parameters that the logs say nothing of, or can't tell from each other.
    """

    problem: Problem
    parameters: dict[str, Any]
    history: np.ndarray
    intervals: dict[str, tuple[Any, Any]]
    undetermined: list[str]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.problem, self.parameters, self.history))


def fit_parameters(
    problem: Problem,
    names: str | Iterable[str],
    logs: Sequence[Log],
    *,
    signed: Iterable[str] = (),
    particles: int = 512,
    iterations: int = 100,
    optimizer: "GradientTransformation | None" = None,
    seed: int = 0,
) -> Fit:
    """Returns the values of the named parameters that make the logs likeliest, climbing from those in `problem`.

    Each of the `logs` is one episode from its start: its actions, the observation after each, and perhaps whether it
    ended in a terminal state. By default every log did that is shorter than the longest. A parameter that starts
    positive is fitted on a log scale, and so stays positive, unless it is `signed`.
    """
    check_signatures(problem)
    require_likelihood(problem)
    key = jax.random.key(whole_number("seed", seed, 0, LAST_SEED))
    particles, likelihood = whole_number("particles", particles, 1), _likelihood(problem, names, logs, signed)
    entries, start = likelihood.entries, np.zeros(len(likelihood.positive))

    def objective(shifts: Array, iteration: Array) -> Array:
        return likelihood.terms(shifts, jax.random.fold_in(key, iteration), particles, jnp.full(len(start), RATE)).sum()

    points, history = ascend(objective, jnp.asarray(start), iterations, optimizer, RATE)
    peak = _Peak(likelihood, jax.random.fold_in(key, 2**31), MORE_PARTICLES * particles)
    # Each iteration has its own noise, which the mean of the last quarter averages out.
    shifts, curvature = peak.refined(points[len(points) * 3 // 4 :].mean(axis=0, dtype=float))
    found, first = peak.evidence(shifts), peak.evidence(start)
    if not (gain := np.sum(found.terms - first.terms, dtype=float) / RUNS) >= 0:
        if np.any(np.abs(shifts) > curvature.errors):
            _warn(
                f"the fit ended with a log-likelihood {-gain:.3g} below where it began, so the parameters stay as they "
                "were; start from values with a higher log_evidence, or use more particles"
            )
        shifts, curvature, found = start, peak.curvature(start), first

    # What is left of Newton's step is no larger than the filter's noise, unless the climb has stopped short.
    reach = scipy.special.ndtri(0.975) * curvature.errors
    ends = shifts + np.minimum(curvature.step - reach, 0), shifts + np.maximum(curvature.step + reach, 0)
    with np.errstate(over="ignore"):
        low, high = (entries.by_name(likelihood.values(end, np)) for end in ends)
    undetermined = list(dict.fromkeys(entries.owners[curvature.undetermined].tolist()))
    _warn_of_doubts(found, undetermined)
    values = likelihood.values(shifts, np)
    intervals = {name: (low[name], high[name]) for name in entries.names}
    return Fit(entries.replaced(problem, values), entries.by_name(values), history, intervals, undetermined)


def _likelihood(problem: Problem, names: str | Iterable[str], logs: Sequence[Log], signed: Iterable[str]) -> Likelihood:
    entries, replay = Entries.of(problem, names), replay_of(problem, logs)
    signed = [lookup("fitted parameter", name, entries.names) for name in signed]
    dependences = edges.dependences(problem, entries.names)
    if not any(each.parts.intersection(edges.FILTER) for each in dependences.values()):
        raise InputError(f"the logs' likelihood has no gradient with respect to {', '.join(entries.names)}")
    positive = [name not in signed and np.all(np.asarray(getattr(problem, name)) > 0) for name in entries.owners]
    at_edges = [dependences[name].edge_in(edges.FILTER) is not None for name in entries.owners]
    return Likelihood(problem, entries, replay, np.array(positive), np.array(at_edges))


class _Peak:
    """Measures the likelihood near its peak, more finely than the climb does. Every point meets the same draws."""

    def __init__(self, likelihood: Likelihood, key: Array, particles: int) -> None:
        self._keys, self._widths = jax.random.split(key, RUNS), np.full(len(likelihood.positive), RATE)
        self._counted = np.ravel(likelihood.replay.records.use != Counted.NOTHING)
        self._evidence = repeatable(lambda shifts, key: likelihood.evidence(shifts, key, particles))
        self._scores = repeatable(
            jax.jacfwd(lambda shifts, key, widths: likelihood.terms(shifts, key, particles, widths))
        )

    def evidence(self, shifts: np.ndarray) -> Evidence:
        """Returns that of each run, stacked."""
        found: Evidence = jax.tree.map(
            lambda *runs: np.stack(runs), *(self._evidence(shifts, key) for key in self._keys)
        )
        return found

    def curvature(self, shifts: np.ndarray) -> Curvature:
        scores = np.array([self._scores(shifts, key, self._widths) for key in self._keys], float)[:, self._counted]
        if not np.isfinite(scores).all():
            raise ModelError("the gradient is NaN or infinite at the fitted values; `advt check` may show why")
        curvature = Curvature.of(scores)
        # A difference must be narrow against what a single step can tell.
        self._widths = np.minimum(self._widths, 0.3 / np.sqrt(curvature.step_information))
        return curvature

    def refined(self, shifts: np.ndarray) -> tuple[np.ndarray, Curvature]:
        """Takes Newton's steps, none of them longer than the climb's, until one is small against the errors."""
        curvature = self.curvature(shifts)
        for _ in range(NEWTON_STEPS):
            if np.all(np.abs(curvature.step) <= curvature.errors / 4):
                break
            shifts = shifts + curvature.step / max(np.abs(curvature.step).max() / RATE, 1)
            curvature = self.curvature(shifts)
        return shifts, curvature


def _warn_of_doubts(found: Evidence, undetermined: list[str]) -> None:
    for marks, what in (found.unexplained, "the reading"), (found.unforeseen, "whether the episode ended"):
        if len(places := np.argwhere(marks.all(axis=0))):
            log, step = places[0]
            others = f", and at {len(places) - 1} more steps" if len(places) > 1 else ""
            _warn(f"no particle of the fitted model explains {what} at step {step} of log {log}{others}", 4)
    if undetermined:
        what = "can't tell apart" if len(undetermined) > 1 else "don't determine"
        _warn(f"the logs {what} {' and '.join(undetermined)}; fit fewer parameters, or log more varied episodes", 4)


def _warn(message: str, stacklevel: int = 3) -> None:
    warnings.warn(message, AdvtWarning, stacklevel=stacklevel)
