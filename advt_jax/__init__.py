from advt_jax.errors import *
from advt_jax.model.problem import Problem
from advt_jax.model.spaces import *
from advt_jax.search.catalog import make_solver
from advt_jax.model.registry import make_problem
from advt_jax.planning.evaluation import evaluate
from advt_jax.planning.agent import Agent
