"""What the library's compiler option gains, and what the vector width that it does without would.

    taskset -c 0 python experiments/speed/compiler_options.py

Each search is compiled once under each choice, and then they take turns.
"""

import functools
import statistics
import timeit
from typing import Any

import jax
from benchmark import table

import advt_jax as aj
from advt_jax.planning.functional import _plan
from advt_jax.xla.compiling import CPU_OPTIONS

CHOICES = {
    "as shipped": CPU_OPTIONS,
    "no option": {},
    "also wide vectors": CPU_OPTIONS | {"xla_cpu_prefer_vector_width": 512},
}
BUDGETS = {"pushbox2d": 20_000, "vdptag": 10_000, "sensorplacement12": 5_000}
"""For `advt`."""
TURNS = 15


def compare(problem: aj.Problem, solver: aj.Planner) -> list[str]:
    key = jax.random.key(0)
    arguments = problem, solver, aj.init(problem, solver, key), key
    programs, compiling = {}, {}
    for choice, options in CHOICES.items():
        jax.clear_caches()
        lowered, started = jax.jit(_plan).lower(*arguments), timeit.default_timer()
        programs[choice] = lowered.compile(compiler_options=options)
        compiling[choice] = timeit.default_timer() - started

    def search(program: Any) -> None:
        jax.block_until_ready(program(*arguments))

    turns = [
        {choice: timeit.timeit(functools.partial(search, program), number=1) for choice, program in programs.items()}
        for _ in range(TURNS)
    ]
    searching = {choice: statistics.median(turn[choice] for turn in turns) for choice in CHOICES}
    return [f"{compiling[choice]:.1f} s, {1e3 * searching[choice]:.1f} ms" for choice in CHOICES]


def main() -> None:
    rows = []
    for name, budget in BUDGETS.items():
        problem = aj.make_problem(name)
        for solver in aj.make_solver("advt", problem, simulations=budget), aj.make_solver("advt-wide", problem):
            rows.append([f"{name}, {solver.name}", *compare(problem, solver)])
    table(["compiling, and a search", *CHOICES], rows)


if __name__ == "__main__":
    main()
