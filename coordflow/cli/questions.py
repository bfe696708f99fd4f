"""The numbers that a ``[compute]`` section or a command asks of an equation or of a density."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from coordflow import backward, steady
from coordflow.cli.reports import Report
from coordflow.cli.suggestions import unknown
from coordflow.cli.values import located
from coordflow.equations import Equation
from coordflow.fields import FTTField, Grid
from coordflow.fields.grid import axis_number, both_grids
from coordflow.fields.names import numbered
from coordflow.ridge import RidgeTensor
from coordflow.ridge.curved.named import NamedTensor
from coordflow.ridge.probability.regions import read as read_region

#: The keys of ``[compute]`` that need an equation, and those that need a density.
OF_EQUATION = ("stationary", "decay_rates", "mean_exit_time")
OF_DENSITY = ("probabilities", "quantiles")


def named_axis(grid: Grid, name: str) -> int:
    """The place of an axis. It goes by a name, so that no origin of counting is in doubt."""
    if name not in (*grid.names, *numbered(grid.ndim)):
        raise ValueError(unknown("axis", name, grid.names))
    return axis_number(grid, name)


def of_equation(
    wanted: Mapping[str, Any], pde: Equation, u0: FTTField | RidgeTensor, **accuracy: Any
) -> Report:
    """The decay rates and the mean exit time, where they are wanted."""
    report: Report = {}
    if count := wanted.get("decay_rates"):
        report["decay_rates"] = steady.decay_rates(pde, u0, count, **accuracy).tolist()
    if wanted.get("mean_exit_time"):
        report["mean_exit_time"] = float(backward.mean_exit_time(pde, u0, **accuracy))
    return report


def _probability(u: RidgeTensor, region: str, parameters: Mapping[str, float]) -> Report:
    value = u.probability(region, parameters=parameters)
    return {"region": region, "value": float(value), "error": float(value.error)}


def _quantiles(u: RidgeTensor, axis: str, levels: Sequence[float]) -> list[Report]:
    named_axis(both_grids(u.chart) if isinstance(u, NamedTensor) else u.physical_grid, axis)
    marginal = u.marginal(axis)
    return [{"axis": axis, "level": q, "value": float(marginal.quantile(q))} for q in levels]


def of_density(
    wanted: Mapping[str, Any], u: RidgeTensor, parameters: Mapping[str, float]
) -> Report:
    """The probabilities and the quantiles, where they are wanted."""
    report: Report = {}
    if regions := wanted.get("probabilities"):
        report["probabilities"] = [_probability(u, region, parameters) for region in regions]
    if levels := wanted.get("quantiles"):
        report["quantiles"] = [row for pair in levels.items() for row in _quantiles(u, *pair)]
    return report


def require_answerable(
    wanted: Mapping[str, Any], grid: Grid, parameters: Mapping[str, float]
) -> None:
    """Refuse a wrong region or axis now, and not after the solve."""
    both = grid if grid.coordinates is None else both_grids(grid.coordinates)
    with located("[compute] probabilities"):
        for region in wanted.get("probabilities", ()):
            read_region(region, both, parameters)
    with located("[compute] quantiles"):
        for axis in wanted.get("quantiles", ()):
            named_axis(both, axis)
