"""Online POMDP planning with continuous actions: ADVT and its relatives, in JAX."""

from advt_jax.belief.filter import BeliefStatus
from advt_jax.errors import AdvtError, AdvtWarning, InputError, ModelError
from advt_jax.model.problem import Problem
from advt_jax.model.registry import make_problem
from advt_jax.model.spaces import Angle, Box, Choice, Metric, Product
from advt_jax.planning.agent import Agent
from advt_jax.planning.evaluation import evaluate
from advt_jax.planning.planner import init, plan, update
from advt_jax.planning.results import Result
from advt_jax.search.action_rules import ActionRule, ActionWidening, VoronoiOptimistic
from advt_jax.search.catalog import make_solver
from advt_jax.search.observation_rules import ObservationMatching, ObservationWidening
from advt_jax.search.partitions import FocusedVoronoiTree, Rectangles, VoronoiTree
from advt_jax.search.solver import Solver
from advt_jax.search.tree import NodeView
