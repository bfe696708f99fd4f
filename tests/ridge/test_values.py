"""Fields and ridge tensors are values: nothing changes them, and they change nothing."""

import contextlib
import copy
import pickle

import numpy as np
import pytest

import coordflow as cf
from tests.fields.samples import table
from tests.ridge.shapes import error, lump, lump_field, scatter, skew_map, skewed

F, R = cf.FTTField, cf.RidgeTensor


def in_place(values):
    return np.multiply(values, 0.5, out=values)


def everything(u, matrix, points):
    """The results of every kind of method, as arrays."""
    field, density, d = u.field, u * u, u.ndim
    fields = [
        field.apply(in_place),
        (field * field + field - 1).round(1e-3),
        field.diff(0).marginal(0),
        cf.TTOperator.second_order(field.grid, matrix, matrix) @ field,
        F.from_function(lambda x: lump(2 * in_place(x)), field.grid),
        u.marginal(0),
        *(u.transform(matrix, method, 1e-2).field for method in ("shear", "flow", "cross")),
        R.from_function(lump, field.grid, 1e-3).field,
        (u.divergence(matrix) + u.apply(in_place) - R(field)).field,
    ]
    numbers = [u(points), density.sample(3), u.mean(), u.covariance(), u.expect("sin(x1)")]
    if d > 1:
        numbers += [u.slice({0: 0.1}).norm(), *u.singular_values(), *field.singular_values()]
    return [*numbers, field.to_dense(), *(core for f in fields for core in f.cores)]


@pytest.mark.parametrize("d", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_methods_change_nothing_and_repeat_exactly(d):
    u, matrix, points = skewed(d)[0], skew_map(d, 3, 0.1), scatter(d)
    watched = [matrix, points, u.gamma, u.shift, *u.field.cores]
    before, state = copy.deepcopy(watched), pickle.dumps(np.random.get_state())  # noqa: NPY002
    results = everything(u, matrix, points)
    expected = copy.deepcopy(results)
    for result in results:
        with contextlib.suppress(ValueError, TypeError):
            result[...] = 0
    assert all(map(np.array_equal, everything(u, matrix, points), expected))
    assert all(map(np.array_equal, watched, before))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize("d", [1, 2])
def test_the_users_arrays_are_copied(backend, d):
    grid = lump_field(d).grid
    values, cores = table(lump, grid), [core.copy() for core in lump_field(d).cores]
    gamma, shift, flat = np.eye(d), np.zeros(d), values.ravel().copy()
    built = [
        F.from_dense(values, grid, tol=0),
        F.from_function(lambda x: flat if len(x) == len(flat) else lump(x), grid, tol=0),
        R(F(cores, grid), gamma, shift),
    ]
    slope, expected = built[2].advection(gamma), R(lump_field(d)).advection(np.eye(d))
    for array in values, flat, gamma, shift, *cores:
        array += 1
    assert all(error(u, lump) < 1e-8 for u in built)
    assert error(slope, expected) < 1e-12


def test_what_is_handed_out_is_read_only():
    u = skewed(2)[0]
    assert u.grid.axes[0].nodes.size
    for v in u, pickle.loads(pickle.dumps(u)), copy.deepcopy(u):
        for array in v.gamma, v.shift, v.field.cores[0], v.grid.axes[0].nodes:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
    for name in "gamma", "field", "ranks":
        with pytest.raises(AttributeError):
            setattr(u, name, None)


@pytest.mark.parametrize(
    "build",
    [
        lambda: F.from_function(lambda x: lump(x), lump_field(2).grid),
        lambda: F.from_expression("exp(-x1**2)", cf.Grid([cf.HermiteAxis(30, 0, 0.7)])),
        lambda: R.from_function(lambda x: lump(x), lump_field(2).grid),
        lambda: skewed(2)[0].laplacian() + 2,
        lambda: (u := skewed(2)[0]) * u.coefficient(lambda x: x[:, 0] ** 2),
    ],
)
def test_pickling(build):
    u = build()
    twin = pickle.loads(pickle.dumps(u))
    assert type(twin) is type(u) and twin.grid == u.grid
    assert np.array_equal(twin(scatter(u.ndim)), u(scatter(u.ndim)))


def test_operators_can_be_pickled():
    u = F.from_expression("exp(-x1**2 - x2**2)", cf.Grid([(-6, 6)] * 2, (400, 50)))
    operator = cf.TTOperator.laplacian(u.grid) @ cf.TTOperator.multiplication(u)
    assert np.array_equal(
        (pickle.loads(pickle.dumps(operator)) @ u).to_dense(), (operator @ u).to_dense()
    )
