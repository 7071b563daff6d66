"""Plays `.pomdp` files with a guide of two minutes: `python experiments/models/pomdp_files.py DIR FILE...`.

It prints a row of CSV for each file. A second run resumes.
"""

import sys
from pathlib import Path

import advt_jax as aj

MINUTES, EPISODES, SIMULATIONS, SEED = 2, 1024, 2048, 1


def main(out: Path, files: list[Path]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    print("file,use,episodes,simulations,mean_return,ci95")
    for file in files:
        problem, saved = aj.make_problem(file), out / f"{file.stem}.npz"
        if not saved.exists():
            aj.learn(problem, minutes=MINUTES).save(saved)
        guide = aj.Guide.load(saved, problem)
        table = {"problems": [problem], "guide": guide, "simulations": SIMULATIONS, "episodes": EPISODES, "seed": SEED}
        (result,) = aj.sweep(table, out / file.stem)
        figures = f"{result.mean_return:.5g}", f"{result.ci95:.3g}"
        print(file.stem, guide.use, EPISODES, result.simulations, *figures, sep=",", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(map(Path, sys.argv[2:])))
