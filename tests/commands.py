"""A small user's project, and helpers for tests that run the command in its own process."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROBLEM = """
import jax, jax.numpy as jnp
import advt_jax as aj
from neighbour import START

class Walk(aj.Problem):
    action_space = aj.Box([-1.0], [1.0])
    horizon = 6
    noise: float = 0.2
    cost: float = 1.0

    def initial_state(self, key): return START + jax.random.normal(key)
    def transition(self, key, state, action): return state + action[0] + self.noise * jax.random.normal(key)
    def observe(self, key, state, action, next_state): return next_state > 0
    def reward(self, state, action, next_state): return -jnp.sqrt(self.cost) * jnp.abs(next_state)
    def terminal(self, state): return jnp.abs(state) < 0.1
    def success(self, state): return self.terminal(state)
    def heuristic(self, key, state): return -jnp.abs(state)
"""
SWEEP = """
problems = ["walk.py:Walk"]
solvers = ["advt"]
episodes = 60
simulations = 1500

[set]
particles = 200

[grid]
exploration = [0.5, 2.0]
noise = [0.1, 0.3]
"""


def write_project(folder):
    """A user's folder, with a problem in two files and a sweep."""
    (folder / "walk.py").write_text(PROBLEM)
    (folder / "neighbour.py").write_text("START = 2.0\n")
    (folder / "sweep.toml").write_text(SWEEP)
    return folder


def optimising():
    """The environment for runs that are long enough to be worth optimised code."""
    return os.environ | {"XLA_FLAGS": os.environ.get("XLA_FLAGS", "").replace("level=0", "level=1")}


def start(*arguments, cwd, devices=1, optimised=True, **options):
    environment = (optimising() if optimised else os.environ) | {"JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", "advt_jax", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=cwd, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    )


def lines(folder):
    path = Path(folder) / "episodes.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def as_a_user(*arguments, cwd=ROOT, **environment):
    """Runs Python in a child that may abort, with the compiler flags that users get, and returns what it printed."""
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, *map(str, arguments)]
    child = subprocess.run(command, cwd=cwd, env=inherited | environment, capture_output=True, text=True, timeout=500)
    assert child.returncode == 0, child.stdout[-500:] + child.stderr[-3000:]
    return child.stdout + child.stderr
