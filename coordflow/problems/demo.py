"""Solve the paper's 3D advection problem: ``python -m coordflow.problems.demo [figure.png]``."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from coordflow.problems.catalogue import get
from coordflow.solvers import Solution, solve


def draw(solution: Solution, cartesian: tuple[int, int]) -> Figure:
    """The first and last state, and the ranks beside the largest `cartesian` one at both ends."""
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    first, last, ranks = figure.subplots(1, 3)
    for ax, t in ((first, solution.times[0]), (last, solution.times[-1])):
        solution.plot(ax=ax, time=t, at={2: 0.0}, window=[(-3.5, 3.5)] * 2)
    solution.plot("ranks", ax=ranks)
    ranks.plot(solution.times[[0, -1]], cartesian, "ko", label="Cartesian, largest")
    ranks.set_title("Ranks in the moving frame")
    ranks.legend(loc="upper center", fontsize="small")
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration, print its results and save its figure."""
    parser = argparse.ArgumentParser("python -m coordflow.problems.demo", description=main.__doc__)
    parser.add_argument("figure", nargs="?", type=Path, default=Path("demo.png"))
    path = parser.parse_args(arguments).figure
    if not path.parent.is_dir():
        parser.error(f"there is no folder {path.parent} to save the figure in")

    problem = get("advection-3d")
    print(f"{problem.summary}, to t = {problem.t_end:g}", flush=True)
    began = time.perf_counter()
    solution = solve(problem.pde, problem.initial(), problem.t_end, save_at=[0])
    seconds = time.perf_counter() - began
    if solution.times[-1] < problem.t_end:
        raise SystemExit(f"{solution.stop_reason} at t = {solution.times[-1]:g}")

    start, end = problem.figures["ranks"], problem.figures["final_ranks"]
    history = solution.history
    print(f"ranks at the start  {history[0].ranks[1:-1]}, Cartesian {start}")
    print(f"ranks at the end    {history[-1].ranks[1:-1]}, Cartesian {end}")
    first, last = (solution.states[i].ranks[1:-1] for i in (0, -1))
    print(f"saved states        {first} and {last}, as they are kept more finely than tol")
    print(f"points an axis      {history[-1].shape}")
    print(f"time                {seconds:.1f} s for {len(history) - 1} steps")
    print(f"error               {problem.error(solution.final):.1e} against characteristics")
    draw(solution, (max(start), max(end))).savefig(path, dpi=110)
    print(f"figure              {path}")


if __name__ == "__main__":
    main()
