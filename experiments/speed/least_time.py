"""The least time a step at which `advt-wide` matches the paper's ADVT, which had 1 s, with no preset and no guide.

    python experiments/speed/least_time.py DIR [PROBLEM ...]

It climbs the budgets on the tuning seed until the mean return is a standard error above the published one, so that a
lucky rung is seldom taken. It then reports that budget on another seed, as CSV. A second run resumes.
"""

import math
import sys
from pathlib import Path

from benchmark import CPP

import advt_jax as aj

LADDER = [{"simulations": 2**power, "max_depth": 2} for power in (9, 11, 13, 15)]
"""That depth is the default before a heuristic. Giving it leaves out the long plans and the trials, which would take
most of so short a step. The whole search comes after."""
LADDER += [{"simulations": 2**power} for power in (13, 14, 15, 17)]
TUNING, REPORTING = {"seed": 1000, "episodes": 128}, {"seed": 1, "episodes": 256}


def play(out: Path, name: str, settings: dict[str, int], episodes: dict[str, int]) -> aj.Result:
    solver = {"name": "advt-wide", **settings}
    (result,) = aj.sweep({"problems": name, "solvers": [solver], **episodes}, out / f"{name}-{episodes['seed']}")
    return result


def surely_reaches(result: aj.Result, published: float) -> bool:
    standard_error = result.returns.std(ddof=1) / math.sqrt(len(result.returns))
    return bool(result.mean_return - standard_error >= published)


def main(out: Path, names: list[str]) -> None:
    print("problem,published,simulations,max_depth,episodes,mean_return,ci95,search_ms,update_ms")
    for name in names:
        published = aj.make_problem(name).published("advt")[0][1]
        matches = (rung for rung in LADDER if surely_reaches(play(out, name, rung, TUNING), published))
        settings = next(matches, LADDER[-1])
        result = play(out, name, settings, REPORTING)
        milliseconds = 1e3 * result.seconds_per_step, 1e3 * result.to_dict()["update_seconds_per_step"]
        figures = (f"{value:.4g}" for value in (result.mean_return, result.ci95, *milliseconds))
        print(
            name, published, result.simulations, settings.get("max_depth", ""), len(result.returns), *figures, sep=","
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(CPP))
