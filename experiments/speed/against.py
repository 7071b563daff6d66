"""Times this checkout against an earlier commit, by turns, because a shared machine's speed drifts.

    python experiments/speed/against.py COMMIT [--only rates starts] [--rounds 5] [--python OTHER/bin/python]

`--python` runs this checkout on another interpreter, and so on another JAX. Run it on an idle machine.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmark import CPP, spread, table

ROOT = Path(__file__).parents[2]

# Both programs use only the public interface, so that any release runs them.
METER = """
import json, sys
import advt_jax as aj
for line in sys.stdin:
    name, simulations, depth, episodes, seed = json.loads(line)
    problem = aj.make_problem(name)
    solver = aj.make_solver("advt", problem, simulations=simulations, max_depth=depth)
    result = aj.evaluate(problem, solver, episodes=episodes, seed=seed)
    steps, seconds = (float(result.episodes[name].sum()) for name in ("steps", "search_seconds"))
    print(json.dumps([steps * simulations, seconds]), flush=True)
"""
FIRST_STEP = """
import jax, jax.numpy as jnp
import advt_jax as aj
class Homing(aj.Problem):
    action_space = aj.Box([-1.0, -1.0], [1.0, 1.0])
    def initial_state(self, key): return 2 * jax.random.normal(key, (2,))
    def transition(self, key, state, action): return state + action + 0.05 * jax.random.normal(key, (2,))
    def observe(self, key, state, action, next_state): return next_state > 0
    def reward(self, state, action, next_state): return -jnp.abs(next_state).sum()
    def terminal(self, state): return jnp.abs(state).max() < 0.3
agent = aj.Agent(Homing(), aj.make_solver("advt-plus", Homing()))
agent.observe(agent.act(), [1, 0])
"""


class Side(NamedTuple):
    python: str
    source: Path

    def environment(self, **more: str) -> dict[str, str]:
        return os.environ | {"PYTHONPATH": str(self.source), "PYTHONDONTWRITEBYTECODE": ""} | more


def rates(sides: list[Side], arguments: argparse.Namespace) -> None:
    """One core, at the depth of the authors' C++ and as many simulations a step as it makes in a second."""
    settings = {"JAX_NUM_CPU_DEVICES": "1", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false"}
    rows, ratios = [], []
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        meters = [
            stack.enter_context(
                subprocess.Popen([side.python, "-c", METER], cwd=side.source, env=side.environment(**settings), **pipes)  # type: ignore[call-overload]
            )
            for side in sides
        ]

        def measure(chosen: list[subprocess.Popen[str]], *request: object) -> list[list[float]]:
            for meter in chosen:
                print(json.dumps(request), file=meter.stdin, flush=True)
            return [json.loads(meter.stdout.readline()) for meter in chosen if meter.stdout]

        for name in arguments.problems:
            simulations, depth = CPP[name]
            measure(meters, name, simulations, depth, 1, 0)  # Both compile.
            episodes = max(60_000 // simulations, 1)
            rounds = [
                [measure([meter], name, simulations, depth, episodes, seed)[0] for meter in meters]
                for seed in range(arguments.rounds)
            ]
            old, new = (sum(r[side][0] for r in rounds) / sum(r[side][1] for r in rounds) for side in (0, 1))
            each = [after[0] / after[1] * before[1] / before[0] for before, after in rounds]
            ratios.append(new / old)
            rows.append([name, f"{old:,.0f}", f"{new:,.0f}", f"{new / old:.2f} ({min(each):.2f} to {max(each):.2f})"])
    table(["problem", "then, /s", "now, /s", "ratio"], rows)
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.2f}.\n")


def starts(sides: list[Side], arguments: argparse.Namespace) -> None:
    def once(side: Side) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:

            def timed(*command: str) -> tuple[float, bytes]:
                began, environment = time.perf_counter(), side.environment(XDG_CACHE_HOME=cache)
                output = subprocess.check_output([side.python, *command], cwd=side.source, env=environment)
                return time.perf_counter() - began, output

            run = "-m", "advt_jax", "run", "pushbox2d", "--episodes", "2", "--max-steps", "2", "--json"
            return [timed("-c", FIRST_STEP)[0], json.loads(timed(*run)[1])["compile_seconds"], timed(*run)[0]]

    rounds = [[once(side) for side in sides] for _ in range(arguments.rounds)]
    labels = "launch to the first act and observe", "advt run pushbox2d compiles", "a second start of that"
    rows = [
        [
            label,
            *(spread([pair[side][index] for pair in rounds], ".1f") for side in (0, 1)),
            spread([new[index] / old[index] for old, new in rounds], ".2f"),
        ]
        for index, label in enumerate(labels)
    ]
    table(["seconds", "then", "now", "ratio"], rows)


def main() -> None:
    sections = {"rates": rates, "starts": starts}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--problems", nargs="+", choices=CPP, default=CPP)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        Path(folder, "problems").rename(Path(folder, "advt_problems"))
        sides = [Side(sys.executable, Path(folder)), Side(arguments.python, ROOT)]
        for side in sides:  # Python's own bytecode is compiled once, outside the timings.
            subprocess.run(
                [side.python, "-c", "import advt_jax.cli"], cwd=side.source, env=side.environment(), check=True
            )
        for name in arguments.only:
            sections[name](sides, arguments)


if __name__ == "__main__":
    main()
