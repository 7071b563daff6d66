"""A stage of learning: it alternates practice and training, and keeps the best networks so far."""

import concurrent.futures
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from advt_jax.guides import proposals, values
from advt_jax.guides.networks import Network
from advt_jax.guides.values import Parts
from advt_jax.learning import training
from advt_jax.learning.places import Places, worth_a_start
from advt_jax.learning.practice import STEPS, Experience, Practice, Sizes, first_lane
from advt_jax.learning.survey import Survey, draw_seed, raise_first
from advt_jax.learning.training import Course, Pupil
from advt_jax.model.calls import key_shape
from advt_jax.model.problem import Problem
from advt_jax.model.spaces import Space
from advt_jax.search.wide import outlook
from advt_jax.xla.compiling import Packed, compiled, on_host, zeros
from advt_jax.xla.devices import backend, local_devices, placement, workers
from advt_jax.xla.settings import JaxSettings

SHARDS = 2
"""The batches of lanes. Their number is fixed, so that the result doesn't depend on the machine's cores."""
RATES = 3e-3, 1e-4
"""The first and the last learning rate."""
CHECKPOINTS = 10
LATELY = 64
"""How many of the latest examined episodes show the usual size of a return."""
MEMORY_SEGMENTS, MEMORY_BYTES = 1024, 2**27
"""The most that the memory holds. A segment is one lane's steps of one iteration."""


class Plan(NamedTuple):
    sizes: Sizes
    width: int  # Of both hidden layers.
    updates: int  # Of the values in one iteration.
    trace: float  # The least λ. It is greater the further off rewards still count.


STATES = Plan(Sizes(lanes=256, particles=1, scenarios=2, summarised=1), width=64, updates=96, trace=0.0)
BELIEFS = Plan(Sizes(lanes=32, particles=1024, scenarios=64, summarised=128), width=128, updates=64, trace=0.5)


class Checkpoint(NamedTuple):
    parts: Parts
    actor: Network
    returns: np.ndarray  # Of the examined episodes since the previous one.


class Stage:
    """Learns the values of states or, after the `earlier` stage's result, those of beliefs. Making it compiles."""

    def __init__(
        self, problem: Problem, survey: Survey, random: np.random.Generator, earlier: Checkpoint | None = None
    ) -> None:
        self._problem, self._survey, self._random, self._earlier = problem, survey, random, earlier
        self._plan = plan = BELIEFS if earlier else STATES
        self._places, self._model = None if earlier else survey.places, Packed.of(problem)
        self._devices = workers(serial=True) if backend() == "cpu" else local_devices()[:1]
        self._blank = earlier.parts if earlier else _first_parts(survey)
        features = _belief_features if earlier else _state_features
        inputs = jax.eval_shape(features, problem, self._blank, survey.places.take(np.arange(1))).size
        space = problem.action_space

        hidden = inputs, plan.width, plan.width
        scale = float(earlier.parts.states.scale) / 4 if earlier else survey.reward_scale
        self._critic = self._put(Pupil.of(Network.fresh(random, (*hidden, 1), scale)))
        self._actor = self._put(Pupil.of(Network.fresh(random, (*hidden, proposals.output_size(space)))))
        lane = jax.eval_shape(lambda key: first_lane(problem, key, plan.sizes.particles), key_shape(problem))
        idle = zeros(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((plan.sizes.lanes, *leaf.shape), leaf.dtype), lane))
        self._lanes = [self._put(idle._replace(step=idle.step - 1)) for _ in range(SHARDS)]
        segments = max(min(MEMORY_SEGMENTS, MEMORY_BYTES // (8 * STEPS * inputs)), SHARDS * plan.sizes.lanes)
        self._memory, self._stored = self._put(zeros(_experience_shapes(space, inputs, segments))), 0
        self._checkpoints: list[Checkpoint] = []
        self._returns: list[np.ndarray] = [np.zeros(0)]
        self._lately = earlier.returns[-LATELY:] if earlier else np.zeros(0)

        self._compile(steps := _experience_shapes(space, inputs, plan.sizes.lanes))
        if not earlier and survey.estimates is not None and self._blank.heuristic is None:
            self._imitate(survey, steps)

    def _compile(self, steps: Experience) -> None:
        program, arguments = functools.partial(compiled, device=self._devices[0]), self._arguments(0)
        course, space = self._course(0, 0), self._problem.action_space
        self._play = program(_player(self._plan.sizes), *arguments)
        self._store = program(_store, self._memory, steps, np.int32(0), donated=(0,))
        self._fit_values = program(training.fit_values, self._critic, self._memory, course)
        self._fit_proposals = program(_proposal_fitter(space), self._actor, self._memory, course)
        for each in (programs := (self._play, self._store, self._fit_values, self._fit_proposals)):
            each.start()
        for each in programs:
            each.wait()

    def iterate(self, progress: float) -> None:
        """Plays all lanes on, and meanwhile trains on what they played before. `progress` runs from 0 to 1."""
        if int(progress * CHECKPOINTS) > len(self._checkpoints):
            self._checkpoints.append(self._latest())
            self._returns = [np.zeros(0)]
        rate = RATES[1] + (RATES[0] - RATES[1]) * (1 - progress)
        updates = self._plan.updates * (self._stored > 0)
        tasks = [functools.partial(self._play, *self._arguments(shard)) for shard in range(SHARDS)]
        tasks.append(functools.partial(self._fit_values, self._critic, self._memory, self._course(updates, rate)))
        tasks.append(functools.partial(self._fit_proposals, self._actor, self._memory, self._course(updates / 2, rate)))
        *played, self._critic, self._actor = _together(tasks, len(self._devices))
        for shard, (lanes, experience, log) in enumerate(played):
            log, self._lanes[shard] = on_host(log), lanes
            raise_first(log.faults, log.fault_actions)
            self._remember(experience)
            self._returns.append(log.returns[~np.isnan(log.returns)])
            self._lately = np.concatenate([self._lately, self._returns[-1]])[-LATELY:]
            if self._places is not None and shard == 0:
                fine = np.asarray(experience.goes_on) & (np.asarray(experience.reward) >= -self._survey.ruin)
                visited = worth_a_start(self._problem, log.visited, fine)
                self._places = self._places.joined(visited).varied(self._random)

    def best(self) -> Checkpoint:
        """The latest networks, unless earlier ones played clearly better."""
        best = self._latest()
        judged = best if len(best.returns) > 8 or not self._checkpoints else self._checkpoints[-1]
        for rival in reversed(self._checkpoints):
            if _clearly_better(rival.returns, judged.returns):
                best = judged = rival
        return best

    @property
    def recent_return(self) -> float:
        """Of the examined episodes; NaN until one has ended."""
        returns = np.concatenate([*(each.returns for each in self._checkpoints[-1:]), *self._returns])
        return float(returns.mean()) if len(returns) else math.nan

    def _networks(self) -> tuple[Parts, Network]:
        critic, actor = self._critic.averaged, self._actor.averaged
        if self._earlier:
            return self._blank._replace(beliefs=critic, proposals=actor), self._earlier.actor
        return self._blank._replace(states=critic), actor

    def _latest(self) -> Checkpoint:
        return Checkpoint(*on_host(self._networks()), np.concatenate(self._returns).astype(float))  # type: ignore[call-arg]

    def _arguments(self, shard: int) -> tuple[Any, ...]:
        chosen, half = None, self._plan.sizes.lanes // 2
        if self._places is not None:
            chosen = self._places.draw(self._random, half).joined(self._survey.typical.some(self._random, half))
            chosen = chosen.take(self._random.permutation(2 * half))
        seed = draw_seed(self._random)
        return self._model, *self._networks(), np.float32(self._survey.ruin), seed, self._lanes[shard], chosen

    def _course(self, updates: float, rate: float) -> Course:
        seed = draw_seed(self._random)
        reach = min(self._problem.horizon, 1 / max(1 - float(self._problem.discount), 1e-9))
        trace = np.clip(1 - 10 / reach, self._plan.trace, 0.95)
        usual = (np.quantile(np.abs(self._lately), 0.8) if len(self._lately) else 0) or np.inf
        reals = rate, trace, min(self._survey.reward_scale / 20, usual), usual
        return Course(seed, np.int32(updates), np.int32(self._stored), *map(np.float32, reals))

    def _remember(self, experience: Experience) -> None:
        self._memory = self._store(self._memory, experience, np.int32(self._stored))
        self._stored += len(experience.reward)

    def _imitate(self, survey: Survey, shapes: Experience) -> None:
        """Fits the values to a heuristic that is too noisy to build on, as if each were an episode's only reward."""
        assert survey.estimates is not None
        rows = self._random.integers(len(survey.typical.steps), size=shapes.reward.shape)
        features = np.asarray(_state_features(self._problem, self._blank, survey.typical.take(rows.ravel())))
        steps = zeros(shapes)._replace(
            features=features.reshape(*rows.shape, -1), reward=survey.estimates.mean(axis=0)[rows], greedy=rows >= 0
        )
        self._remember(steps)
        for _ in range(8):
            self._critic = self._fit_values(self._critic, self._memory, self._course(self._plan.updates, RATES[0]))
        self._stored = 0

    def _put(self, arrays: Any) -> Any:
        return jax.device_put(on_host(arrays), placement(self._devices[0]))


def _first_parts(survey: Survey) -> Parts:
    """The values build on a heuristic that gives the same estimate twice."""
    parts = Parts(survey.encoding, None, None)  # type: ignore[arg-type]
    if survey.estimates is None or np.any(survey.estimates[0] != survey.estimates[1]):
        return parts
    scale = survey.estimates[0].std(dtype=float) or survey.reward_scale
    return parts._replace(heuristic=np.array([survey.estimates[0].mean(dtype=float), scale], survey.estimates.dtype))


@jax.jit
def _state_features(problem: Problem, parts: Parts, places: Places) -> Any:
    """As if any heuristic that the values build on were 0."""
    return values.inputs_of(
        parts, problem, places.entries, jnp.zeros(len(places.steps)), problem.horizon - places.steps
    )


def _belief_features(problem: Problem, parts: Parts, places: Places) -> Any:
    row = values.appraise_entries(parts, problem, places.entries[None], jnp.zeros((1, len(places.steps))), jnp.int32(1))
    return outlook.summary(parts, row)[0]


def _experience_shapes(space: Space, inputs: int, segments: int) -> Experience:
    def shape(*rest: int, dtype: Any = float) -> Any:
        return jax.ShapeDtypeStruct((segments, STEPS, *rest), jnp.result_type(dtype))

    real, flag = shape(), shape(dtype=bool)
    return Experience(shape(inputs), real, shape(space.size), flag, real, real, shape(inputs), real, flag)


def _store(memory: Experience, steps: Experience, stored: Any) -> Experience:
    rows = (stored + jnp.arange(len(steps.reward))) % len(memory.reward)
    kept: Experience = jax.tree.map(lambda old, new: old.at[rows].set(new), memory, steps)
    return kept


@functools.cache
def _player(sizes: Sizes) -> Callable[..., Any]:
    return lambda model, parts, actor, ruin, *rest: Practice(model.open(), parts, actor, ruin, sizes).play(*rest)


@functools.cache
def _proposal_fitter(space: Space) -> Callable[..., Any]:
    return functools.partial(training.fit_proposals, space)


def _together(tasks: list[Any], threads: int) -> list[Any]:
    settings = JaxSettings.current()

    def run(task: Callable[[], Any]) -> Any:
        with settings.applied():
            return task()

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, tasks))


def _clearly_better(first: np.ndarray, second: np.ndarray) -> bool:
    if min(len(first), len(second)) <= 8:
        return False
    return bool(first.mean() - second.mean() > 3 * math.sqrt(first.var() / len(first) + second.var() / len(second)))
