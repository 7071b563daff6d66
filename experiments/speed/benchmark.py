"""Measures speed, compile time and memory, and prints the tables of docs/speed.md.

    python experiments/speed/benchmark.py [--out FILE.json] [--only SECTION ...] [--turns N]

Run it on an idle machine. Each measurement has a fresh process, pinned to one core unless it says otherwise.
On a machine with a GPU, JAX uses that, and the same figures describe it. Finished measurements are kept in
the output file, and a second run goes on from there.
"""

import argparse
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent

# The authors' C++: simulations/s and search depth, on a core where the yardstick takes CPP_YARDSTICK seconds.
CPP = {
    "pushbox2d": (67_472, 2),
    "pushbox3d": (30_354, 2),
    "parking2d": (39_329, 3),
    "parking3d": (23_272, 3),
    "vdptag": (60_993, 10),
    "sensorplacement6": (15_390, 3),
    "sensorplacement8": (3_424, 3),
    "sensorplacement10": (3_525, 3),
    "sensorplacement12": (3_297, 3),
}
CPP_YARDSTICK = 0.290
YARDSTICK = "sum(i * i % 7 for i in range(3_000_000))"


class Runner:
    """Runs the functions of measurements.py and peers.py, each in its own process, and keeps their results."""

    def __init__(self, path: Path, caches: Path, turns: int) -> None:
        self.path, self.caches, self.turns = path, caches, turns
        self.results: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {}
        if "yardstick" not in self.results:
            self.results["yardstick"] = min(timeit.repeat(YARDSTICK, number=1, repeat=7))

    def __call__(
        self, function: str, *, cores: int = 1, cache: str = "", repeat: int = 0, **arguments: Any
    ) -> dict[str, Any]:
        key = " ".join([function, f"cores={cores}", *(f"{name}={value}" for name, value in arguments.items())])
        key += f" repeat={repeat}" if repeat else ""
        if key not in self.results:
            print(key, file=sys.stderr)
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(self.caches / (cache or "shared"))}
            command = [sys.executable, str(HERE / "measurements.py"), function, str(cores), json.dumps(arguments)]
            output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
            self.results[key] = json.loads(output.splitlines()[-1])
            self.path.write_text(json.dumps(self.results, indent=1) + "\n")
        return dict(self.results[key])

    def cpp_rate(self, problem: str) -> float:
        return float(CPP[problem][0] * CPP_YARDSTICK / self.results["yardstick"])


def table(headings: list[str], rows: list[list[str]]) -> None:
    for row in headings, ["---", *["--:"] * (len(headings) - 1)], *rows:
        print(f"| {' | '.join(row)} |")
    print()


def spread(values: list[float], form: str) -> str:
    extremes = f" ({min(values):{form}} to {max(values):{form}})" if len(values) > 1 else ""
    return f"{statistics.median(values):{form}}{extremes}"


def problems(measure: Runner) -> None:
    settings: dict[str, Any] = {
        name: {"problem": name, "simulations": round(measure.cpp_rate(name)), "max_depth": depth}
        for name, (_, depth) in CPP.items()
    }
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in CPP}
    # A problem's runs lie minutes apart, so that one slow spell of the machine can't spoil them all.
    for seed, name in itertools.product(range(measure.turns), CPP):
        cold = measure("batched", cache=f"{name}-{seed}", seed=seed, **settings[name])
        runs[name].append(cold | measure("start", cache=f"{name}-{seed}", repeat=seed, **settings[name]))
    speeds, costs, ratios = [], [], []
    for name, batched in runs.items():
        rate, alone = measure.cpp_rate(name), measure("agent", **settings[name])
        rates, compiles, starts, peaks = (
            [run[figure] for run in batched] for figure in ("rate", "compile", "seconds", "peak_mib")
        )
        ratios.append(statistics.median(rates) / rate)
        timed = f"{alone['least_ms']:.0f} to {alone['most_ms']:.0f}"
        speeds.append(
            [name, f"{rate:,.0f}", spread(rates, ",.0f"), f"{ratios[-1]:.1f}", f"{alone['rate']:,.0f}", timed]
        )
        update = f"{alone['update_ms']:.1f}"
        costs.append([name, update, spread(compiles, ".1f"), spread(starts, ".1f"), f"{max(peaks):,.0f}"])
    table(["problem", "C++, /s", "batched, /s", "times the C++", "agent, /s", "act(seconds=0.1), ms"], speeds)
    print(f"Geometric mean: {statistics.geometric_mean(ratios):.1f} times the C++.\n")
    table(["problem", "update, ms", "cold compile, s", "second start, s", "peak, MiB"], costs)


def budgets(measure: Runner) -> None:
    rows = []
    for name, (_, depth) in CPP.items():
        pairs = measure("budgets", cache=name, problem=name, max_depth=depth)["rates"]
        medians = [f"{statistics.median(rates):,.0f}" for rates in zip(*pairs, strict=True)]
        rows.append([name, *medians, spread([large / small for small, large in pairs], ".0%")])
    table(["problem", "at 5,000, /s", "at 50,000, /s", "kept"], rows)


def batches(measure: Runner) -> None:
    settings: dict[str, Any] = {"cache": "pushbox2d", "episodes": 256, "simulations": 2000}
    # By turns, because a shared machine's speed drifts.
    turns = ("whole", 1), ("whole", 2), ("side_by_side", 2)
    runs = [
        [measure(name, cores=cores, repeat=repeat, **settings) for name, cores in turns]
        for repeat in range(3 * measure.turns)
    ]
    grid = measure("grid", cache="pushbox2d")
    rows = [
        ["one core, simulations/s", spread([one["rate"] for one, _, _ in runs], ",.0f")],
        ["two cores over one, search", spread([two["rate"] / one["rate"] for one, two, _ in runs], ".2f")],
        ["two cores over one, whole run", spread([one["seconds"] / two["seconds"] for one, two, _ in runs], ".2f")],
        ["two separate runs over one, search", spread([both["rate"] / one["rate"] for one, _, both in runs], ".2f")],
        ["live lanes on two cores", spread([two["live_share"] for _, two, _ in runs], ".0%")],
        ["time of a 16-point grid over that of one cell", f"{grid['grid'] / grid['single']:.2f}"],
    ]
    table(["pushbox2d", "measured"], rows)


def memory(measure: Runner) -> None:
    rows = []
    runs = [(32, 50, 2000), (256, 50, 2000), (32, 5, 2000), (32, 5, 20_000), (32, 5, 200_000)]
    for episodes, steps, simulations in runs:
        settings: dict[str, Any] = {"cache": "pushbox2d", "cores": 2, "simulations": simulations, "max_steps": steps}
        measure("whole", episodes=episodes, **settings)  # Fills the cache, or the compiler would set the peak.
        peak = measure("whole", episodes=episodes, repeat=1, **settings)["peak_mib"]
        rows.append([f"{figure:,.0f}" for figure in (episodes, steps, simulations, peak)])
    table(["pushbox2d episodes", "most steps", "simulations", "peak, MiB"], rows)


def solvers(measure: Runner) -> None:
    rates = {
        name: measure("solvers", cache=name, problem=name, max_depth=CPP[name][1])
        for name in ("pushbox2d", "vdptag", "sensorplacement12")
    }
    rows = [
        [
            solver,
            *(
                f"{rate[solver]:,.0f} ({rate[solver] / rate['advt']:.2f})" if solver in rate else ""
                for rate in rates.values()
            ),
        ]
        for solver in rates["pushbox2d"]
    ]
    table(["simulations/s (share of advt's)", *rates], rows)


def peers(measure: Runner) -> None:
    rows = []
    for peer in "mctx", "pomdp_planners":
        for work, figures in measure(peer).items():
            rows.append([work, *(f"{figure:,.0f}" if isinstance(figure, float) else figure for figure in figures)])
    table(["work", "the peer, /s", "ours, /s"], rows)


def main() -> None:
    sections = {section.__name__: section for section in (problems, budgets, batches, memory, solvers, peers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark.json"))
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--turns", type=int, default=3, help="How often the noisiest measurements are repeated.")
    arguments = parser.parse_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as caches:
        measure = Runner(arguments.out, Path(caches), arguments.turns)
        print(f"Yardstick: {measure.results['yardstick']:.3f} s, against {CPP_YARDSTICK:.3f} s on the C++'s core.\n")
        for name in arguments.only:
            sections[name](measure)


if __name__ == "__main__":
    main()
