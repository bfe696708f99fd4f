"""The layout of fields, frames and ridge tensors."""

from __future__ import annotations

import numpy as np

from coordflow.fields import Axis, FourierAxis, FTTField, Grid, HermiteAxis
from coordflow.fields import expressions as ex
from coordflow.fields.grid import given_names, polynomial_axes
from coordflow.fields.parser import parse, require_axes
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import SIDES, checked_pair
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor, Source
from coordflow.steady import SteadyState
from coordflow.storage import hdf5
from coordflow.storage.formulas import formula
from coordflow.storage.hdf5 import Entry

_ELEMENTS = "edges", "counts", "powers", "lumped"


def _write_axis(core: Entry, axis: Axis) -> None:
    if type(axis) is FourierAxis:
        hdf5.put_attributes(
            core,
            axis="fourier",
            size=axis.size,
            lower=axis.lower,
            upper=axis.upper,
            periodic=int(axis.periodic),
        )
    elif type(axis) is HermiteAxis:
        hdf5.put_attributes(
            core, axis="hermite", size=axis.size, center=axis.center, scale=axis.scale
        )
    elif type(axis) is PolynomialAxis:
        walls = {f"{side}_wall": word or "open" for side, word in zip(SIDES, axis.walls)}
        hdf5.put_attributes(
            core,
            axis="legendre" if axis.plain else "elements",
            size=axis.size,
            lower=axis.lower,
            upper=axis.upper,
            **walls,
        )
        if not axis.plain:
            hdf5.put_attributes(core, periodic=int(axis.periodic))
            core.attrs.update({name: np.array(getattr(axis, name)) for name in _ELEMENTS})
    else:
        raise TypeError(
            f"a file holds Fourier, Hermite and walled axes, not a {type(axis).__name__}: "
            "resample first"
        )


def _read_axis(core: Entry) -> Axis:
    kind, size = hdf5.attribute(core, "axis", str), hdf5.attribute(core, "size", int)
    if kind == "hermite":
        return HermiteAxis(size, *(hdf5.attribute(core, n, float) for n in ("center", "scale")))
    hdf5.require(
        kind in ("fourier", "legendre", "elements"), core, f"has the unknown axis {kind!r}"
    )
    lower, upper = (hdf5.attribute(core, name, float) for name in ("lower", "upper"))
    if kind == "fourier":
        return FourierAxis(lower, upper, size, bool(hdf5.attribute(core, "periodic", int)))
    words = [hdf5.attribute(core, f"{side}_wall", str) for side in SIDES]
    walls = checked_pair([None if word == "open" else word for word in words])
    if kind == "legendre":
        return PolynomialAxis((lower, upper), (size,), walls)
    hdf5.require(all(name in core.attrs for name in _ELEMENTS), core, "lacks its elements")
    edges, counts, (a, b), (c, d) = (tuple(np.ravel(core.attrs[n]).tolist()) for n in _ELEMENTS)
    periodic = bool(hdf5.attribute(core, "periodic", int))
    return PolynomialAxis(edges, counts, walls, periodic, (a, b), (c, d))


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
        _write_axis(hdf5.put_array(cores, str(k), core), axis)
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
    grid = Grid([_read_axis(hdf5.member(holder, key)) for key in keys], names=names)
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
    if (coefficient := ridge.lazy.coefficient) != ex.ZERO:
        if (text := formula(coefficient)) is None:
            raise ValueError(
                "the tensor has a summand that is a Python function or a very long expression, "
                "which a file cannot hold: save to_field(grid) instead"
            )
        hdf5.put_attributes(group, summand=text)
    if isinstance(ridge, SteadyState):
        hdf5.put_attributes(group, residual=float(ridge.residual))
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
    if "residual" in group.attrs:
        steady = SteadyState(field, ridge.gamma, ridge.shift)
        steady.residual = hdf5.attribute(group, "residual", float, finite=False)
        return steady
    if "summand" not in group.attrs:
        return ridge
    return ridge.like(ridge.lazy._replace(coefficient=_read_formula(group, "summand", field.ndim)))
