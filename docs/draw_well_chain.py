"""Redraw well-chain.png, the README's figure: ``python docs/draw_well_chain.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import coordflow as cf
from coordflow.problems import get

problem = get("well-chain", d=16)
solution = cf.solve(problem.pde, problem.initial(), problem.t_end, tol=1e-3, save_at=[0.0])

figure = Figure(figsize=(10.5, 3.2), layout="constrained")
*pairs, sites = figure.subplots(1, 3, width_ratios=[1, 1, 1.8])

for ax, t in zip(pairs, (0, problem.t_end)):
    pair = solution.at(t).marginal([7, 8])
    pair.plot(ax=ax, window=[(-2, 2)] * 2, cmap="Blues", colorbar=False)
    ax.set(title=f"Two neighbours at t = {t:g}", xlabel="$x_8$", ylabel="$x_9$")

x = np.linspace(-2, 2, 200)
for site in range(problem.ndim):
    density = solution.final.marginal([site])(x[:, None])
    sites.fill_betweenx(x, site + 1 - density, site + 1 + density, color="#3b8bc2", linewidth=0)
sites.set(xlabel="$i$", ylabel="$x_i$", xticks=range(1, problem.ndim + 1), ylim=(-2, 2))
sites.set_title(f"The density of each coordinate at t = {problem.t_end:g}")

figure.savefig(Path(__file__).with_name("well-chain.png"), dpi=90)
