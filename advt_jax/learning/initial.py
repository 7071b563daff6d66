"""The parts that learning starts from: fresh ones that suit the survey, or an earlier guide's."""

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.errors import InputError
from advt_jax.guides import beliefs, proposals, values
from advt_jax.guides.encoding import Encoding
from advt_jax.guides.networks import Network
from advt_jax.guides.offset import Offset, detrended
from advt_jax.guides.ranges import Ranges, describe
from advt_jax.guides.ranges import inputs as ranges_inputs
from advt_jax.guides.values import Parts
from advt_jax.learning.exploring.scenes import find_scene
from advt_jax.learning.exploring.starts import Starts
from advt_jax.learning.exploring.survey import Survey
from advt_jax.model.horizon import steps_left
from advt_jax.model.problem import Problem
from advt_jax.xla.compiling import repeatable

STATE_WIDTH, BELIEF_WIDTH = 64, 128
"""Of both hidden layers."""
FURTHEST_WIDTHS = 4
"""A later range may reach so many widths of the first from its middle."""
BELIEF_SCALE_SHARE = 1 / 4
"""The first scale of the beliefs' network, as a share of the states'."""


def fresh_parts(problem: Problem, survey: Survey, ranges: Ranges, random: np.random.Generator) -> Parts:
    """Returns parts with fresh networks for states.

    The values build on a heuristic that gives the same estimate twice.
    """
    scene, entries = find_scene(problem, survey), survey.typical.entries.astype(float)
    encoding = Encoding.of(entries if scene is None else entries @ scene.others)
    offset, heuristic = _offset(problem, survey), None
    if survey.estimates is not None and np.all(survey.estimates[0] == survey.estimates[1]):
        estimates = detrended_estimates(problem, survey, offset)
        heuristic = np.array([estimates.mean(), estimates.std() or survey.reward_scale], survey.estimates.dtype)
    parts = Parts(encoding, heuristic, None, offset=offset, ranges=ranges or None, scene=scene)  # type: ignore[arg-type]
    count = jax.eval_shape(state_features, problem, parts, survey.first).shape[1]
    states = Network.fresh(random, (count, STATE_WIDTH, STATE_WIDTH, 1), survey.reward_scale)
    return with_state_proposals(problem, parts._replace(states=states), random)


def with_state_proposals(problem: Problem, parts: Parts, random: np.random.Generator) -> Parts:
    """Adds fresh proposals for known states, unless the parts have them."""
    if parts.state_proposals is not None:
        return parts
    sizes = len(parts.states.weights[0]), STATE_WIDTH, STATE_WIDTH, proposals.output_size(problem.action_space)
    return parts._replace(state_proposals=Network.fresh(random, sizes))


def with_beliefs(problem: Problem, parts: Parts, random: np.random.Generator) -> Parts:
    """Adds networks for beliefs, unless the parts have them.

    They start by ignoring the uncertainty: it costs nothing, and the proposals are those for the belief's mean inputs.
    """
    if parts.beliefs is not None:
        return parts
    assert parts.state_proposals is not None
    hidden = beliefs.feature_count(parts), BELIEF_WIDTH, BELIEF_WIDTH
    values = Network.fresh(random, (*hidden, 1), BELIEF_SCALE_SHARE * float(parts.states.scale))
    wider = Network.fresh(random, (*hidden, proposals.output_size(problem.action_space)))
    return parts._replace(beliefs=values, proposals=wider.containing(parts.state_proposals))


def with_ranges(parts: Parts, ranges: Ranges, problem: Problem) -> Parts:
    """An earlier guide's parts for other ranges, which compute what they did.

    A parameter that they read keeps its weights and its scale, and a new one has no weight. One that no longer varies
    goes into the biases, at its value in `problem`.
    """
    earlier, end = parts.read_ranges, len(parts.states.weights[0])
    inputs = dict(zip(sorted(earlier), map(np.asarray, ranges_inputs(earlier, problem)), strict=True))
    start = end - sum(map(len, inputs.values()))

    def adapted(network: Network | None) -> Network | None:
        if network is None:
            return None
        first, bias = network.weights[0], network.biases[0]
        blocks = dict(zip(inputs, np.split(first[start:end], np.cumsum(list(map(len, inputs.values())))), strict=False))
        rows = [blocks.get(name, np.zeros((ranges[name][0].size, len(bias)), first.dtype)) for name in sorted(ranges)]
        bias = bias + sum(inputs[name] @ block for name, block in blocks.items() if name not in ranges)
        first = np.concatenate([first[:start], *rows, first[end:]])
        return network._replace(weights=(first, *network.weights[1:]), biases=(bias, *network.biases[1:]))

    networks = {name: adapted(getattr(parts, name)) for name in ("states", "state_proposals", "beliefs", "proposals")}
    read: Ranges = {name: earlier.get(name, ends) for name, ends in ranges.items()}
    is_same = all(np.array_equal(read[name], ranges[name]) for name in ranges)
    return parts._replace(ranges=ranges or None, input_ranges=None if is_same else read, **networks)  # type: ignore[arg-type]


def require_readable(parts: Parts, ranges: Ranges) -> None:
    """Refuses a range so far from the one that an earlier guide's inputs are scaled to that they would saturate."""
    for name in ranges.keys() & parts.read_ranges.keys():
        low, high = parts.read_ranges[name]
        if np.any(np.abs(ranges[name] - (low + high) / 2) > FURTHEST_WIDTHS * np.where(high > low, high - low, 1)):
            raise InputError(
                f"the start reads {name} on a scale from {describe(low, high)}, and can't tell values apart as far off "
                f"as {describe(*ranges[name])}; learn without it"
            )


def detrended_estimates(problem: Problem, survey: Survey, offset: Offset | None) -> np.ndarray:
    """Returns the heuristic's estimates for the typical states."""
    assert survey.estimates is not None
    estimates = survey.estimates.mean(axis=0)
    return np.asarray(jax.jit(detrended)(offset, problem, estimates, steps_left(problem, survey.typical.steps)), float)


@repeatable
def state_features(problem: Problem, parts: Parts, starts: Starts) -> jax.Array:
    """Returns the networks' inputs, as if any heuristic that the values build on were 0."""
    return values.inputs_of(
        parts, problem, starts.entries, jnp.zeros(len(starts.steps)), steps_left(problem, starts.steps)
    )


def _offset(problem: Problem, survey: Survey) -> Offset | None:
    if survey.length is None:
        return None
    dtype = jnp.result_type(float)
    offset = Offset(
        np.asarray(survey.runaway.usual_reward, dtype), np.asarray(survey.length, dtype), np.zeros(2, dtype)
    )
    if survey.estimates is None:
        return offset
    weights = np.asarray(jax.jit(Offset.weight_left)(offset, problem, steps_left(problem, survey.typical.steps)), float)
    spread, estimates = weights - weights.mean(), survey.estimates.mean(axis=0, dtype=float)
    slope = spread @ estimates / (spread @ spread) if spread.std() > 1e-3 * weights.mean() else 0.0
    return offset._replace(trend=np.array([estimates.mean() - slope * weights.mean(), slope], dtype))
