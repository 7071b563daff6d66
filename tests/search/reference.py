"""The search in plain Python, written from the paper. It shares only its random draws with the library."""

import dataclasses
import itertools
import math

import jax
import numpy as np

import advt_jax as aj
from advt_jax.geometry.diameter import enclosing_radius
from advt_jax.model import calls

fold, split, uniform = jax.random.fold_in, jax.random.split, jax.random.uniform
radius = jax.jit(enclosing_radius)
transition, observe, reward, terminal, heuristic, log_likelihood = map(
    jax.jit, (calls.transition, calls.observe, calls.reward, calls.terminal, calls.heuristic, calls.log_likelihood)
)


@dataclasses.dataclass(eq=False)
class Node:
    observation: tuple = ()
    visits: int = 0
    generated: int = 0
    arms: list = dataclasses.field(default_factory=list)
    due: "Arm | None" = None
    particles: list = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Arm:
    point: np.ndarray  # In the unit cube.
    diameter: float = 0.0
    walls: tuple = ()  # Pairs of sites.
    box: tuple = ()
    visits: int = 0
    value: float = 0.0
    children: list = dataclasses.field(default_factory=list)


def chord(walls, origin, direction):
    sides = [(other - own, (other - own) @ (own + other) / 2) for own, other in walls]
    sides += [side for axis in np.eye(len(origin)) for side in ((axis, 1), (-axis, 0))]
    hits = [((limit - normal @ origin) / (normal @ direction), normal @ direction) for normal, limit in sides]
    return max(t for t, rate in hits if rate < 0), min(t for t, rate in hits if rate > 0)


class Reference:
    """For box spaces and discrete observations."""

    def __init__(self, problem, solver):
        self.problem, self.solver, self.root = problem, solver, Node()
        self.space, self.size = problem.action_space, problem.action_space.size

    def action(self, arm):
        return self.space.low + arm.point * self.space.width

    def plan(self, particles, key):
        ends_key, steps_key = split(split(calls.model_key(self.problem, key), 4)[3])
        self.step_keys = (fold(fold(steps_key, 0), number) for number in itertools.count())
        for count in range(self.solver.simulations):
            start_key, leaf_key = split(fold(ends_key, count))
            index = jax.random.bits(start_key, dtype="uint32") % len(particles)
            self.simulate(self.root, particles[int(index)], 1, leaf_key)
        return max(self.root.arms, key=lambda arm: arm.value)

    def descend(self, arm, observation):
        self.root = self.find(arm, tuple(np.ravel(observation))) or Node()

    def find(self, arm, observation):
        return next((child for child in arm.children if child.observation == observation), None)

    def simulate(self, node, state, depth, key):
        problem, solver, step_key = self.problem, self.solver, next(self.step_keys)
        arm = self.widen(node, fold(step_key, 1)) or max(node.arms, key=lambda arm: self.bound(node, arm))
        move_key, observe_key, other_key = split(fold(step_key, 2), 3)
        action, keys = self.action(arm), [move_key, observe_key, *split(other_key, 3)]
        moved, child, new = transition(problem, keys[0], state, action), None, False
        if depth < solver.max_depth:
            observation = tuple(np.ravel(observe(problem, keys[1], state, action, moved)))
            child, new = self.branch(arm, observation, keys[2], bool(terminal(problem, moved)))
        if child and solver.observations.weighted:
            weight = math.exp(log_likelihood(problem, np.array(child.observation), state, action, moved))
            child.particles += [(moved, weight)] * (weight > 0)
            totals = np.cumsum([weight for _, weight in child.particles])
            moved = child.particles[np.searchsorted(totals, totals[-1] * (1 - float(uniform(keys[4]))))][0]

        if terminal(problem, moved):
            future = 0.0
        elif new or not child:
            future = float(heuristic(problem, key, moved))
        else:
            future = self.simulate(child, moved, depth + 1, key)

        sample = float(reward(problem, state, action, moved)) + problem.discount * future
        node.visits, arm.visits = node.visits + 1, arm.visits + 1
        arm.value += (sample - arm.value) / arm.visits
        node.due = arm if getattr(solver, "refinement", 0) * arm.visits * arm.diameter**2 >= 1 else None
        return max(arm.value for arm in node.arms) if solver.backup == "bellman" else sample

    def bound(self, node, arm):
        bonus = self.solver.exploration * math.sqrt(math.log(node.visits) / arm.visits)
        return arm.value + bonus + self.solver.lipschitz * arm.diameter

    def branch(self, arm, observation, key, ended):
        rule = self.solver.observations
        if rule.weighted and len(arm.children) > rule.observation_factor * arm.visits**rule.observation_exponent:
            totals = np.cumsum([child.generated if rule.by_count else 1 for child in arm.children[::-1]])
            return arm.children[::-1][np.searchsorted(totals, float(uniform(key)) * totals[-1], "right")], False
        child = self.find(arm, observation)
        new = child is None and (rule.weighted or not ended)
        if new:
            arm.children.append(child := Node(observation))
        if child:
            child.generated += 1
        return child, new

    def widen(self, node, key):
        rule, point = self.solver.actions, np.asarray(uniform(key, (self.size,)))
        if isinstance(rule, aj.ActionWidening):
            arm = Arm(point) if len(node.arms) <= rule.action_factor * node.visits**rule.action_exponent else None
        elif not node.arms:
            arm = Arm(point, 1.0, box=(np.zeros(self.size), np.ones(self.size)))
        else:
            arm = node.due and (self.halve if isinstance(rule, aj.Rectangles) else self.bisect)(node.due, key)
        node.arms += [arm] if arm else []
        return arm

    def halve(self, old, key):
        low, high = old.box
        axis = np.arange(self.size) == np.argmax(high - low)
        middle = (low + high) / 2
        halves = [(low, np.where(axis, middle, high)), (np.where(axis, middle, low), high)]
        old.box, (low, high) = halves if old.point[axis] < middle[axis] else halves[::-1]
        old.diameter = np.linalg.norm(high - low) / math.sqrt(self.size)
        point = low + (high - low) * np.asarray(uniform(key, (self.size,), minval=1e-3, maxval=1 - 1e-3))
        return Arm(point, old.diameter, box=(low, high))

    def bisect(self, old, key):
        rule, point = self.solver.actions, old.point
        direction_key, fraction_key = split(fold(key, 1))
        directions = np.asarray(uniform(direction_key, (rule.walk_steps, self.size))) - 0.5
        for direction, fraction in zip(directions, np.asarray(uniform(fraction_key, (rule.walk_steps,))), strict=True):
            back, ahead = chord(old.walls, point, direction)
            point = point + (back + fraction * (ahead - back)) * direction
        new = Arm(point, walls=(*old.walls, (point, old.point)))
        old.walls = (*old.walls, (old.point, point))
        directions = np.asarray(uniform(fold(key, 2), (rule.boundary_points // 2, self.size))) - 0.5
        for arm in old, new:
            ends = np.array([chord(arm.walls, arm.point, direction) for direction in directions])
            boundary = np.concatenate([ends[:, :1] * directions, ends[:, 1:] * directions])
            arm.diameter = min(2 * float(radius(boundary)) / math.sqrt(self.size), 1)
        return new
