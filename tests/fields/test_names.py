"""Named axes: which names are allowed, and that each stands for its own axis."""

import pickle

import numpy as np
import pytest

import coordflow as cf
from coordflow.storage.fingerprint import fingerprint

BOUNDS, SHAPE = [(-7, 7), (-6, 8)], (44, 47)
GRID = cf.Grid(BOUNDS, SHAPE, names=["q", "p"])
X = np.random.default_rng(0).normal(size=(20, 2))
Q, P = X.T
VALUES = np.exp(-(Q**2) / 2 - (P - 1) ** 2 / 2)


@pytest.fixture(scope="module")
def u():
    return cf.RidgeTensor(cf.FTTField.from_expression("exp(-q^2/2 - (p - 1)^2/2)", GRID, 1e-10))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("qp", "must list one name an axis"),
        ({"q", "p"}, "must list one name an axis"),
        (["q"], "1 entries, but there are 2 axes"),
        (["q", 1], "must be text"),
        (["q", "q"], "'q' is given twice"),
        (["q", "2p"], "starts with no digit"),
        (["q", "p dot"], "letters, digits"),
        (["q", "\u03c0"], "letters, digits"),
        (["q", "t"], "the time"),
        (["u", "v"], "the solution"),
        (["a", "e"], "Euler"),
        (["q", "sin"], "reserved"),
        (["q", "and"], "reserved"),
        (["x0", "x1"], "this one is x2"),
    ],
)
def test_bad_names(names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cf.Grid(BOUNDS, SHAPE, names=names)


def test_a_grid_prints_as_it_is_made():
    grid = cf.Grid(BOUNDS, SHAPE, names=["x1", "\u03b8"], walls={"\u03b8": ("absorbing", None)})
    again = eval(repr(grid), {"Grid": cf.Grid})
    assert (again, again.names) == (grid, ("x1", "\u03b8"))
    field = cf.FTTField.from_dense(np.ones(SHAPE), grid)
    assert field.marginal([1, 0]).grid.names == ("\u03b8", "x2")
    for obj in field, cf.RidgeTensor(field), cf.TTOperator.identity(grid):
        assert "names=(x1, \u03b8), walls=(\u03b8: absorbing/open)" in repr(obj)


def test_calculus_and_operators(u):
    slope = (1 - P) * VALUES
    pairs = [
        (u.diff("p"), slope),
        (u.diff("x2"), slope),
        (u.coordinate("p") * u, P * VALUES),
        (u.coefficient("q - 2*x2") * u, (Q - 2 * P) * VALUES),
        (cf.TTOperator.derivative(GRID, "p") @ u.field, slope),
        (cf.TTOperator.multiplication("p", GRID) @ u.field, P * VALUES),
        (cf.PDE("k*q*diff(u, p, q)", parameters={"k": 3}).rhs(u, 0.0), -3 * Q * Q * slope),
        (cf.Advection([0, "q"]).rhs(u, 0.0), -Q * slope),
        (cf.FokkerPlanck([0, 0], [0, "q^2"]).rhs(u, 0.0), Q**2 * ((P - 1) ** 2 - 1) * VALUES),
    ]
    for result, exact in pairs:
        np.testing.assert_allclose(result(X), exact, atol=1e-7)
    assert u.expect("p^2 - q") == pytest.approx(2)


def test_one_equation_follows_the_names_of_each_grid(u):
    pde = pickle.loads(pickle.dumps(cf.PDE("diff(u, p)")))
    before, swapped = fingerprint(pde), cf.Grid(BOUNDS, SHAPE, names=["p", "q"])
    other = cf.RidgeTensor(cf.FTTField(u.field.cores, swapped))
    np.testing.assert_allclose(pde.rhs(u, 0.0)(X), (1 - P) * VALUES, atol=1e-7)
    np.testing.assert_allclose(pde.rhs(other, 0.0)(X), -Q * VALUES, atol=1e-7)
    assert fingerprint(pde) == before != fingerprint(cf.PDE("diff(u, q)"))
    assert fingerprint(GRID) != fingerprint(swapped)


@pytest.mark.parametrize(
    ("pde", "message"),
    [
        (cf.Advection(["p", "-qq"]), "'-qq': unknown name 'qq'. Did you mean 'q'"),
        (cf.Advection(["p", "0*w"]), "unknown name 'w'"),
        (cf.PDE("diff(u, v)"), "unknown name 'v'.*The axes are q, p"),
        (cf.AllenCahn("nu", parameters={"nuu": 1}), "Did you mean 'nuu'"),
        (cf.Advection(["p", 0], parameters={"p": 2}), "'p' is both a parameter and an axis"),
        (cf.FokkerPlanck([0, 0], "q", parameters={"q": 2}), "'q' is both"),
    ],
)
def test_a_wrong_name_stops_a_solve_before_its_first_step(u, pde, message):
    with pytest.raises(ValueError, match=message):
        cf.solve(pickle.loads(pickle.dumps(pde)), u, 1.0, trackers=lambda u, t: pytest.fail())


def test_wrong_names_elsewhere(u):
    with pytest.raises(ValueError, match="no axis is named 'v': the axes are q, p"):
        u.diff("v")
    with pytest.raises(ValueError, match="'q' is both"):
        cf.FTTField.from_expression("exp(-q^2)", GRID, parameters={"q": 1})
    with pytest.raises(ValueError, match=r"write q\*\(...\)"):
        cf.PDE("q(1 - q)*u")
