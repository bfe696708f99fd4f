"""Redraw moving-frame.png, on the manual's first page: ``python docs/draw_moving_frame.py``."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import coordflow as cf
from coordflow.problems import get

problem = get("vortex")
times = np.linspace(0, problem.t_end, 31)
solution = cf.solve(problem.pde, problem.initial(), problem.t_end, save_at=times)

figure = Figure(figsize=(10.5, 3.5), layout="constrained")
physical, frame, ranks = figure.subplots(1, 3)

# Values near zero are left clear, so that earlier states show through.
clear = {"cmap": colormaps["Blues"].with_extremes(under="none"), "vmin": 0.02, "colorbar": False}
for t in times[::15]:
    solution.at(t).plot(
        ax=physical, box=True, window=[(-7.5, 14.5), (-10, 12)], resolution=400, **clear
    )
physical.set_title("The box follows the solution")

solution.plot(ax=frame, coordinates="frame", **clear)
frame.set_title("The last state, as it is stored")

grid = problem.grid(400)
cartesian = [state.to_field(grid).ranks[1] for state in solution.states]
ranks.plot(times, cartesian, color="0.3", label="Cartesian")
ranks.plot(solution.history.time, solution.history.ranks[:, 1], label="moving frame")
ranks.set(xlabel="$t$", ylabel="rank", ylim=(0, None), yticks=range(0, 25, 5))
ranks.legend()
ranks.set_title("Rank at a tolerance of 1e-6")

figure.savefig(Path(__file__).with_name("moving-frame.png"), dpi=90)
