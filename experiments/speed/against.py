"""Times this checkout against an earlier commit, by turns, because a shared machine's speed drifts.

    python experiments/speed/against.py COMMIT [--only SECTION ...] [--rounds 5] [--python OTHER/bin/python]

`--python` runs this checkout on another interpreter, and so on another JAX. Run it on an idle machine, with the
`gymnax` extra.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmark import CPP, spread, table

ROOT = Path(__file__).parents[2]

# It uses only the public interface, so that any release runs it.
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
PROBES = {
    "steps": [("model_step", name) for name in ("homing", "triangulation", "cartpole", "pendulum")],
    "starts": [("launch", "advt-wide"), ("launch", "advt-plus"), ("compiling", "pendulum"), ("compiling", "car")],
    "learning": [("learning", "pushbox2d"), ("learning", "cartpole")],
    "filter": [("update", "pendulum")],
    "host": [("lockstep", "blind"), ("cores", "pushbox2d")],
}
"""For each section, the functions of probes.py and what each is to measure."""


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


def probed(sides: list[Side], arguments: argparse.Namespace, section: str) -> None:
    def once(side: Side, probe: tuple[str, str]) -> dict[str, float]:
        command = [side.python, str(Path(__file__).with_name("probes.py")), *probe]
        return dict(json.loads(subprocess.check_output(command, cwd=side.source, env=side.environment())))

    rows = []
    for probe in PROBES[section]:
        rounds = [[once(side, probe) for side in sides] for _ in range(arguments.rounds)]
        for figure in rounds[0][0]:
            pairs = [(old[figure], new[figure]) for old, new in rounds]
            columns = *zip(*pairs, strict=True), [new / old for old, new in pairs]
            rows.append([f"{figure}: {probe[1]}", *(spread(list(column), ".3g") for column in columns)])
    table([section, "then", "now", "ratio"], rows)


def main() -> None:
    sections = ["rates", *PROBES]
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
            if name == "rates":
                rates(sides, arguments)
            else:
                probed(sides, arguments, name)


if __name__ == "__main__":
    main()
