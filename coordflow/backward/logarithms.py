"""Axes whose noise is in proportion to them, such as prices, are solved in their logarithms.

The noise is the same everywhere then. So the tails are short, and a frame may mix those axes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coordflow.adapt.pilot import COLD
from coordflow.equations.process import Process
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.grid import Grid
from coordflow.fields.names import NUMBERED
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.kernels.linalg import Array

# The equation is read at so many points, and this near to zero.
_POINTS, _NEAR = 8, 1e-9


def _is_geometric(process: Process, cloud: Array, axis: Axis, k: int) -> bool:
    if axis.periodic or any(axis.conditions) or not (cloud[:COLD, k] > 0).all():
        return False
    factors = np.repeat([1.0, 2.0, _NEAR], _POINTS)
    points = np.tile(cloud[:_POINTS], (3, 1))
    points[:, k] *= factors
    drift, diffusion, _ = process(points)
    spread = (diffusion[:, k, k] / factors**2).reshape(3, -1)
    # No drift may carry paths across zero.
    stays = drift[-_POINTS:, k] >= -(_NEAR**0.5) * (
        np.abs(drift[:_POINTS, k]) + spread[0] / cloud[:_POINTS, k]
    )
    return bool(spread.any() and np.allclose(spread, spread[0], 1e-9, 0) and stays.all())


def _logarithmic(axis: Axis, places: Array) -> Axis:
    walls = axis.walls[0] if axis.lower > 0 else None, axis.walls[1]
    seen = np.log(places[places > 0])
    lower = np.log(axis.lower) if walls[0] else seen.min() - 1
    upper = np.log(axis.upper) if walls[1] else seen.max() + 1
    if isinstance(axis, PolynomialAxis) and any(walls):
        return replace(axis, edges=(lower, upper), walls=walls)
    return FourierAxis(lower, upper, axis.size)


def in_logarithms(process: Process, grid: Grid, cloud: Array) -> tuple[Grid, Array] | None:
    """A grid with such coordinates if any axis calls for them, and a `cloud` on that."""
    chosen = [_is_geometric(process, cloud, axis, k) for k, axis in enumerate(grid.axes)]
    if not any(chosen):
        return None
    axes, names, formulas, cloud = list(grid.axes), [], {}, np.array(cloud)
    for k, name in enumerate(grid.names):
        names.append(
            f"log_{name}" if chosen[k] else f"same_{name}" if NUMBERED.fullmatch(name) else name
        )
        formulas[name] = f"exp({names[k]})" if chosen[k] else names[k]
        if chosen[k]:
            axes[k] = _logarithmic(axes[k], cloud[:, k])
            cloud[:, k] = np.log(cloud[:, k].clip(cloud[cloud[:, k] > 0, k].min()))
    return Grid(axes, names=names, coordinates=formulas), cloud
