"""Whole problems, put together at random from the parts that users write, and untrained guides for them."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import advt_jax as aj
from advt_jax.guides import beliefs, proposals, values
from advt_jax.guides.encoding import Encoding, entries_of
from advt_jax.guides.networks import Network
from advt_jax.model.identity import identity

Named = collections.namedtuple("Named", "place speed step")

SPACES = [
    aj.Box([-1.0], [1.0]),
    aj.Box([-1.0], [1.0]),
    aj.Box([-1.0, -1.0], [1.0, 1.0]),
    aj.Box([-2.0] * 5, [1.0] * 5),
    aj.Choice([-1, 0, 1]),
    aj.Product(aj.Angle(), aj.Choice(2)),
]


def random_problem(seed):
    random = np.random.default_rng(seed)

    def one(*options):
        return options[random.integers(len(options))]

    size, space = one(1, 2, 2, 3, 4, 7), one(*SPACES)
    shapes = (space.size, size), (size, 16), (16, size), (8, 8)
    gains, first, second, terrain = (random.normal(size=shape).astype(np.float32) / 2 for shape in shapes)
    pack, unpack = one(
        (lambda *parts: dict(zip(Named._fields, parts, strict=True)), lambda state: Named(**state)),
        (lambda *parts: dict(zip(Named._fields, parts, strict=True)), lambda state: Named(**state)),
        (Named, lambda state: state),
        (lambda *parts: (Named(*parts), jnp.zeros((0, 2)), jnp.bfloat16(1)), lambda state: state[0]),
        (lambda *parts: jnp.hstack(parts), lambda state: Named(state[:size], state[size:-1], state[-1])),
    )
    force = one(
        lambda state, action: action @ gains,
        lambda state, action: 0.2 * action[0] * jnp.stack([*(-state.speed[1:]), state.speed[0]]),
        lambda state, action: action[-1] * jnp.cos(state.place) - jnp.sin(state.place) / (2 + state.speed**2),
        lambda state, action: jnp.tanh((state.place + action @ gains) @ first) @ second,
        lambda state, action: jnp.asarray(terrain)[jnp.clip(state.place.astype(int) + 4, 0, 7), 0] + action[0],
        lambda state, action: jnp.where(jnp.abs(state.place) > 2, -state.speed, jnp.clip(action @ gains, -0.5, 0.5)),
    )
    signal = one(
        lambda state: state.place,
        lambda state: jnp.arctan(state.place[-1:] / (5 + state.speed[:1] ** 2)),
        lambda state: jnp.stack([jnp.sin(state.place[0]), jnp.cos(state.place[0]), jnp.linalg.norm(state.place)]),
    )
    cost = one(
        lambda state, ended: jnp.sum(state.place**2),
        lambda state, ended: 0.1 * ended * jnp.sum(state.place**2),
        lambda state, ended: jnp.abs(state.place).max() - 10 * (jnp.linalg.norm(state.place) < 1),
    )
    continuous, steps = one(True, True, False), one(3, 8, 30)

    class Model(aj.Problem):
        action_space = space
        discount, horizon = one(1.0, 0.95), steps
        noise: float = one(0.01, 0.1)
        blur: float = one(0.05, 0.5)

        def initial_state(self, key):
            draws = jax.random.normal(key, (2, size))
            return pack(1 + draws[0], 0.5 + 0.1 * draws[1], jnp.int32(0))

        def transition(self, key, state, action):
            state, draws = unpack(state), self.noise * jax.random.normal(key, (2, size))
            speed = state.speed + 0.3 * force(state, action) + draws[1]
            return pack(state.place + 0.3 * speed + draws[0], speed, state.step + 1)

        def observe(self, key, state, action, next_state):
            mean = signal(unpack(next_state))
            reading = mean + self.blur * jax.random.normal(key, mean.shape)
            return reading if continuous else reading[:2] > 0.5

        def reward(self, state, action, next_state):
            return -cost(unpack(next_state), self.terminal(next_state)) - 0.01 * jnp.sum(action**2)

        def terminal(self, state):
            return unpack(state).step >= steps

    if continuous:
        Model.log_likelihood = lambda self, seen, _, __, moved: norm.logpdf(
            seen, signal(unpack(moved)), self.blur
        ).sum()
    if one(True, False):
        Model.heuristic = lambda self, key, state: -3 * cost(unpack(state), True)
    if one(True, False, False, False):
        Model.allowed = lambda self, state, action: (action[-1] < 0.9) | (unpack(state).place[0] < 0)
    return Model()


def random_guide(problem, seed):
    """Its networks have the sizes that `learn` gives them, and random weights."""
    random = np.random.default_rng(seed)
    keys = jax.random.split(jax.random.key(seed), 256)
    entries = jax.jit(jax.vmap(lambda key: entries_of(problem.initial_state(key))))(keys)
    entries = np.asarray(entries) + random.normal(size=entries.shape) * random.integers(2, size=entries.shape[1])

    def network(*sizes):
        fresh = Network.fresh(random, sizes)
        last = random.normal(0, 0.1, sizes[-2:]).astype(np.float32)
        return fresh._replace(weights=(*fresh.weights[:-1], last))

    def belief_features(parts):
        return beliefs.unweighted_features(
            parts, values.values_of_entries(parts, problem, entries[None], jnp.zeros((1, 256)), 1)
        )[0]

    parts = values.Parts(Encoding.of(entries), None, None)
    inputs = jax.eval_shape(lambda: values.inputs_of(parts, problem, entries[0], jnp.zeros(()), 1)).size
    parts = parts._replace(states=network(inputs, 64, 64, 1))
    hidden = jax.eval_shape(belief_features, parts).size, 128, 128
    actions = proposals.output_size(problem.action_space)
    return aj.Guide(parts._replace(beliefs=network(*hidden, 1), proposals=network(*hidden, actions)), identity(problem))
