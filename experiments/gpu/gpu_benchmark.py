"""Measures planning, a sweep, slopes and learning on the first GPU, beside the CPU. With no GPU, the CPU stands in.

    python experiments/gpu/gpu_benchmark.py [--out results/gpu] [--minutes 8] [--batches 64 256 1024] [--small]

Rows compile side by side, each in its own process, and are then timed one at a time. Each is saved as it ends, and so
is every compiled program. The same command goes on from there, and its status is 0 once the table is whole.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

import checkout

from advt_jax.files import write_atomically
from advt_jax.xla.devices import usable_cores

Row = dict[str, Any]
HEADINGS = (
    "job",
    "device",
    "batch",
    "steps/s",
    "× CPU",
    "ns a model step",
    "× bare",
    "compile, s",
    "GiB",
    "busy",
    "return",
)
TITLES = {
    "bare": "the bare model",
    "sweep": "a sweep of {cells} cells",
    "learning": "learning",
    "slopes": "slopes",
    "episodes": "{solver}",
}


def plan(batches: list[int], small: bool) -> list[Row]:
    """The rows, those that are slowest to compile first. One with `cores` runs on so many of the host's."""
    problems = list(checkout.PROBLEMS)[: 1 if small else None]
    first, learning = {"problem": problems[0]}, {"kind": "learning", "seconds": 1 if small else 60}
    rows: list[Row] = [
        first | {"kind": "sweep", "solver": "advt-wide", "cells": 2 if small else 32, "batch": 2 if small else 256},
        first | learning,
        {
            "kind": "slopes",
            "problem": "cartpole",
            "solver": "mppi" if small else "advt-wide",
            "batch": 4 if small else 1024,
        },
    ]
    playing = [
        {"kind": "episodes", "problem": problem, "solver": solver}
        for solver in ("advt-wide", "mppi")
        for problem in problems
    ]
    rows += [row | {"batch": batch, "seconds": 0 if small else 3} for row in playing for batch in batches]
    rows += [row | {"batch": 1, "cores": 1, "seconds": 0 if small else 8} for row in playing]
    rows += [{"kind": "bare", "problem": problem, "batch": 2**10 if small else 2**22} for problem in problems]
    if not small:
        rows.append(first | learning | {"cores": 2})
    return [row | {"small": small} for row in rows]


class Figures:
    """What has been measured of each row, kept in a file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored: dict[str, Row] = json.loads(path.read_text()) if path.exists() else {}

    def of(self, row: Row) -> Row:
        return self._stored.get(json.dumps(row, sort_keys=True), {})

    def add(self, row: Row, figures: Row) -> None:
        """An earlier figure stays, since a second compilation only reads the cache."""
        self._stored[json.dumps(row, sort_keys=True)] = figures | self.of(row)
        write_atomically(self._path, json.dumps(self._stored, indent=1))


def start(row: Row, number: int, out: Path) -> "subprocess.Popen[str]":
    environment = {"JAX_COMPILATION_CACHE_DIR": str(out / "compiled")} | dict(os.environ)
    environment["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Or each process would claim most of the card.
    if row.get("cores"):
        environment["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, str(Path(__file__).with_name("gpu_rows.py")), json.dumps(row), str(number)]
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def measure(rows: list[Row], figures: Figures, out: Path) -> None:
    """Compiles these rows side by side, and then times each alone. One that fails shows its error, and is left out."""
    children = [start(row, number, out) for number, row in enumerate(rows)]
    try:
        for row, child in zip(rows, children, strict=True):
            assert child.stdout is not None
            if line := child.stdout.readline():
                figures.add(row, json.loads(line))
        for row, child in zip(rows, children, strict=True):
            if line := child.communicate("go\n")[0]:
                figures.add(row, json.loads(line) | {"done": True})
                print(f"measured {title(row)}, batch {row.get('batch', '-')}", file=sys.stderr, flush=True)
    finally:
        for child in children:
            child.kill()
            child.wait()


def title(row: Row) -> str:
    return f"{row['problem']}, {TITLES[row['kind']].format(**row)}"


def cells(row: Row, rows: list[Row], figures: Figures) -> list[str]:
    """A rate is set against the CPU's row for the same job, and a model step against the bare model's."""
    own, same_problem = figures.of(row), [other for other in rows if other["problem"] == row["problem"]]
    on_cpu = next((each for each in same_problem if each.get("cores") and each.get("solver") == row.get("solver")), {})
    bare = next((each for each in same_problem if each["kind"] == "bare"), {})

    def shown(name: str, form: str, unit: float = 1) -> str:
        return format(own[name] / unit, form) if name in own else ""

    def ratio(name: str, other: Row) -> str:
        is_comparable = name in figures.of(other) and other is not row and not row.get("cores")
        return shown(name, ",.1f", figures.of(other)[name]) if is_comparable else ""

    mean = f"{own['return']:.1f} ± {own['ci95']:.1f} of {own['episodes']:,}" if "return" in own else ""
    return [
        title(row),
        f"{row['cores']} × cpu" if row.get("cores") else own.get("device", ""),
        f"{row['batch']:,}" if "batch" in row else "",
        shown("rate", ",.1f"),
        ratio("rate", on_cpu),
        shown("model_step_seconds", ".3g", 1e-9),
        ratio("model_step_seconds", bare),
        shown("compile_seconds", ".0f"),
        shown("bytes", ".2f", 2**30),
        shown("busy", ".0%"),
        mean,
    ]


def print_table(rows: list[Row], figures: Figures) -> None:
    ordered = sorted(rows, key=lambda row: (title(row), "cores" not in row, row.get("batch", 0)))
    for line in HEADINGS, ["---"] * 2 + ["--:"] * (len(HEADINGS) - 2), *(cells(row, rows, figures) for row in ordered):
        print(f"| {' | '.join(line)} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results/gpu"), help="Use a new folder after changing code.")
    parser.add_argument("--minutes", type=float, default=8, help="The most that this run takes.")
    parser.add_argument("--batches", type=int, nargs="+", help="Episodes at once.")
    parser.add_argument("--small", action="store_true", help="Tiny sizes, which only show that every kind of row runs.")
    options = parser.parse_args()
    if options.minutes <= 0:
        parser.error("--minutes must be positive")
    options.out.mkdir(parents=True, exist_ok=True)
    rows = plan(options.batches or ([4] if options.small else [64, 256, 1024]), options.small)
    figures, at_once = Figures(options.out / "figures.json"), usable_cores()

    def left() -> list[Row]:
        return [row for row in rows if not figures.of(row).get("done")]

    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 60 * options.minutes)
    try:
        waiting = left()
        for first in range(0, len(waiting), at_once):
            measure(waiting[first : first + at_once], figures, options.out.resolve())
    except KeyboardInterrupt:
        pass
    signal.setitimer(signal.ITIMER_REAL, 0)
    print_table(rows, figures)
    if left():
        print(f"{len(left())} of {len(rows)} rows are left; the same command goes on", file=sys.stderr)
    return int(bool(left()))


if __name__ == "__main__":
    sys.exit(main())
