"""Online POMDP planning with continuous actions: ADVT and its relatives, in JAX."""

from advt_jax.belief.filter import BeliefStatus
from advt_jax.design.optimization import optimize_problem
from advt_jax.design.sensitivity import sensitivity
from advt_jax.errors import AdvtError, AdvtWarning, InputError, ModelError
from advt_jax.gradients.evidence import log_evidence
from advt_jax.gradients.fitting import fit_parameters
from advt_jax.gradients.returns import expected_return, optimize_actions, optimize_policy
from advt_jax.guides.guide import Guide
from advt_jax.learning.learn import learn
from advt_jax.model.problem import Problem
from advt_jax.model.registry import make_problem
from advt_jax.model.spaces import Angle, Box, Choice, Metric, Product
from advt_jax.planning.agent import Agent
from advt_jax.planning.checking import check
from advt_jax.planning.evaluation import evaluate
from advt_jax.planning.functional import init, plan, update
from advt_jax.planning.recording import record
from advt_jax.planning.results import Result
from advt_jax.plots.episode import show
from advt_jax.search.catalog import make_solver
from advt_jax.search.contract import Planner
from advt_jax.search.policy import Policy
from advt_jax.search.sequential.action_rules import ActionRule, ActionWidening, VoronoiOptimistic
from advt_jax.search.sequential.observation_rules import ObservationMatching, ObservationWidening
from advt_jax.search.sequential.partitions import FocusedVoronoiTree, Rectangles, VoronoiTree
from advt_jax.search.sequential.solver import Solver
from advt_jax.search.sequential.tree import NodeView
from advt_jax.sweeps.running.sweep import SweepError, sweep
from advt_jax.sweeps.storing.loading import load_results
from advt_jax.sweeps.tuning.study import tune
from advt_jax.version import VERSION

__version__ = VERSION
__all__ = [
    "ActionRule",
    "ActionWidening",
    "AdvtError",
    "AdvtWarning",
    "Agent",
    "Angle",
    "BeliefStatus",
    "Box",
    "Choice",
    "FocusedVoronoiTree",
    "Guide",
    "InputError",
    "Metric",
    "ModelError",
    "NodeView",
    "ObservationMatching",
    "ObservationWidening",
    "Planner",
    "Policy",
    "Problem",
    "Product",
    "Rectangles",
    "Result",
    "Solver",
    "SweepError",
    "VoronoiOptimistic",
    "VoronoiTree",
    "check",
    "evaluate",
    "expected_return",
    "fit_parameters",
    "init",
    "learn",
    "load_results",
    "log_evidence",
    "make_problem",
    "make_solver",
    "optimize_actions",
    "optimize_policy",
    "optimize_problem",
    "plan",
    "record",
    "sensitivity",
    "show",
    "sweep",
    "tune",
    "update",
]
