"""The layout of fields, frames and ridge tensors."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField, Grid
from coordflow.fields import expressions as ex
from coordflow.fields.grid import given_names, polynomial_axes
from coordflow.fields.parser import parse, require_axes
from coordflow.ridge.curved import CurvedTensor, in_chart
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor, Source
from coordflow.steady import steady_state
from coordflow.storage import hdf5
from coordflow.storage.axes import read_axis, write_axis
from coordflow.storage.charts import is_storable, read_chart, write_chart
from coordflow.storage.formulas import formula
from coordflow.storage.hdf5 import Entry


def _read_formula(entry: Entry, name: str, ndim: int) -> ex.Node:
    node = require_axes(parse(hdf5.attribute(entry, name, str)), ndim)
    hdf5.require(not ex.uses(node, "t"), entry, f"has a {name} that depends on t")
    return node


def write_field(group: Entry, field: FTTField) -> None:
    if field.source is not None and not formula(field.source[0]):
        field = field.piecewise
    cores = group.create_group("cores")
    hdf5.put_attributes(cores, count=field.ndim)
    for k, (core, axis) in enumerate(zip(field.cores, field.grid.axes, strict=True)):
        if not np.isfinite(core).all():
            raise ValueError(f"core {k} holds NaN or inf, so the field cannot be saved")
        write_axis(hdf5.put_array(cores, str(k), core), axis)
    if names := given_names(field.grid):
        hdf5.put_texts(group, "names", names)
    if field.solved_to:
        hdf5.put_attributes(group, solved_to=field.solved_to)
    # Reducers sample a known formula afresh, so without it a loaded field would reduce less well.
    if field.source is not None and (text := formula(field.source[0])):
        hdf5.put_attributes(group, formula=text, formula_tol=field.source[1])


def read_field(group: Entry) -> FTTField:
    holder = hdf5.member(group, "cores")
    keys = [str(k) for k in range(hdf5.count(holder))]
    names = hdf5.texts(group, "names") if "names" in group else None
    grid = Grid([read_axis(hdf5.member(holder, key)) for key in keys], names=names)
    field = FTTField([hdf5.array(holder, key, (None,) * 3) for key in keys], grid)
    if "solved_to" in group.attrs:
        field.solved_to = hdf5.attribute(group, "solved_to", float)
    if "formula" in group.attrs:
        node = _read_formula(group, "formula", grid.ndim)
        field.source = node, hdf5.attribute(group, "formula_tol", float)
    return field


def write_frame(group: Entry, frame: Frame) -> None:
    hdf5.put_array(group, "gamma", frame.gamma)
    hdf5.put_array(group, "shift", frame.shift)


def read_frame(group: Entry, grid: Grid) -> Frame:
    """The frame of a field on `grid`. It may be worse conditioned than a user could ask for."""
    d, wraps = grid.ndim, list(grid.periodic)
    gamma = hdf5.array(group, "gamma", (d, d))
    hdf5.require(np.linalg.slogdet(gamma)[0] != 0, group, "has a singular gamma")
    upright = np.allclose(gamma[:, wraps], np.eye(d)[:, wraps], rtol=0, atol=1e-6)
    hdf5.require(upright, group, "has a gamma that turns or scales a periodic axis")
    for k in polynomial_axes(grid):
        straight = np.abs(np.delete(gamma[k], k)).sum() < 1e-6 * gamma[k, k]
        hdf5.require(straight, group, "has a gamma that tilts or mirrors a wall")
    return Frame.of(gamma, hdf5.array(group, "shift", (d,)))


def write_ridge(group: Entry, ridge: RidgeTensor) -> None:
    if (residual := getattr(ridge, "residual", None)) is not None:
        hdf5.put_attributes(group, residual=float(residual))
    if isinstance(ridge, CurvedTensor) and not is_storable(ridge.chart):
        ridge = ridge.straightened()
    elif isinstance(ridge, CurvedTensor):
        write_chart(group, ridge.chart)
        ridge = ridge.unbent
    if (coefficient := ridge.lazy.coefficient) != ex.ZERO:
        if (text := formula(coefficient)) is None:
            raise ValueError(
                "the tensor has a summand that is a Python function or a very long expression, "
                "which a file cannot hold: save to_field(grid) instead"
            )
        hdf5.put_attributes(group, summand=text)
    write_field(group, ridge.decaying().field)
    write_frame(group, ridge.frame)
    if ridge.source is not None and (text := formula(ridge.source.node)):
        origin = group.create_group("origin")
        hdf5.put_attributes(origin, formula=text, formula_tol=ridge.source.tol)
        write_frame(origin, ridge.source.frame)


def read_ridge(group: Entry) -> RidgeTensor:
    field, source = read_field(group), None
    if "origin" in group:
        origin = hdf5.member(group, "origin")
        source = Source(
            _read_formula(origin, "formula", field.ndim),
            read_frame(origin, field.grid),
            hdf5.attribute(origin, "formula_tol", float),
        )
    ridge = RidgeTensor.of(field, read_frame(group, field.grid), source)
    chart = read_chart(group, field.ndim)
    if "residual" in group.attrs:
        residual = hdf5.attribute(group, "residual", float, finite=False)
        return steady_state(field, ridge.gamma, ridge.shift, residual, chart)
    if chart is not None:
        return in_chart(ridge, chart)
    if "summand" not in group.attrs:
        return ridge
    return ridge.like(ridge.lazy._replace(coefficient=_read_formula(group, "summand", field.ndim)))
