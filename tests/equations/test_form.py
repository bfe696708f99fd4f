"""Every kind of term in a sheared frame, against a dense spectral solver."""

import math

import numpy as np
import pytest
from scipy.fft import irfftn, rfftn
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coordflow as cf
from coordflow.discretize.discretizer import Discretizer, quadrature_points
from coordflow.equations.form import Stage, split
from coordflow.equations.recording import record, recording
from coordflow.fields import expressions as ex
from coordflow.ridge.frame import Frame

TOL, END = 1e-5, 0.3
GAMMA = np.array(
    [[1.0, 0.4, 0.0, 0.1], [-0.2, 1.2, 0.3, 0.0], [0.1, 0.0, 0.9, -0.3], [0.0, 0.2, 0.0, 1.1]]
)
SHIFT = np.array([0.3, -0.2, 0.1, 0.4])
BOUNDS, SHAPE = [(-8, 8.5), (-8.5, 8), (-8, 8), (-7.5, 8)], (48, 45, 42, 40)

# `xd` is the last coordinate. Each text is also Python, in the names that `dense` defines.
EQUATIONS = {
    "outside": "(0.2 + 0.1*sin(xd/2))*diff(u, x1, x1) + cos(x1/2)*diff(u, xd)",
    "inside": "diff((0.2 + 0.1*sin(x1/2))*u, x1, x1) + diff(cos((x1 - xd)/3)*u, xd)",
    "between": "(1 + 0.3*cos(x1/2))*diff((0.2 + 0.1*sin(xd/2))*diff(u, xd), xd)",
    "polynomial": "diff((x1 - xd)*u, x1)/3 + 0.2*x1*diff(u, x2) - 0.1*x1*xd*u + 0.1*laplace(u)",
    "mixed": "0.2*laplace(u) + 0.3*diff(u, x1, xd)",
    "varying mixed": "0.2*laplace(u) + 0.2*diff(sin(x1/2)*diff(u, x1), xd)",
    "third": "0.05*diff(u, x1, x1, xd) - 0.03*diff(u, x2, x2, x2)",
    "fourth": "-0.01*diff(u, x1, x1, x1, x1) - 0.02*diff(u, x1, x1, xd, xd)",
    "varying fourth": "-0.02*diff((1 + 0.3*sin(x1/2))*diff(u, xd, xd), xd, xd)",
    "source": "0.2*diff(u, xd, xd) + (1 + x1)*BELL",
    "timed source": "cos(3*t)*diff(u, x1) + sin(5*t)*diff(BELL, xd)",
}


def dense(text, d):
    """Physical points, and the solution there at the start and at the end.

    The points form a periodic lattice that is sheared like the frame, but is not its grid.
    """
    gamma, sizes = GAMMA[:d, :d], [(63, 61), (41, 39, 37), (29, 27, 27, 25)][d - 2]
    half = [9, 8, 6.5][d - 2]
    y = np.stack(np.meshgrid(*[np.arange(n) * 2 * half / n - half for n in sizes], indexing="ij"))
    x = np.moveaxis(np.moveaxis(y, 0, -1) @ gamma.T + SHIFT[:d], -1, 0).copy()
    waves = [np.fft.fftfreq(n, half / (np.pi * n)) for n in sizes]
    waves[-1] = waves[-1][: sizes[-1] // 2 + 1]
    waves = np.tensordot(np.linalg.inv(gamma).T, np.meshgrid(*waves, indexing="ij"), 1)
    coordinates = {f"x{k + 1}": x[k] for k in range(d)}
    symbols = {id(array): 1j * wave for array, wave in zip(coordinates.values(), waves)}

    def filtered(f, symbol):
        return irfftn(symbol * rfftn(f), sizes)

    names = coordinates | {
        "diff": lambda f, *along: filtered(f, math.prod(symbols[id(a)] for a in along)),
        "laplace": lambda f: filtered(f, -(waves**2).sum(axis=0)),
        **{name: getattr(np, name) for name in ("sin", "cos", "exp")},
    }
    start = np.exp(-(y**2).sum(axis=0) / 2) * (1 + 0.5 * y[0] * y[-1])

    def slope(t, u):
        return eval(text, names | {"u": u.reshape(sizes), "t": t}).ravel()

    end = solve_ivp(slope, (0, END), start.ravel(), t_eval=[END], rtol=1e-6, atol=1e-8).y[:, 0]
    return x.reshape(d, -1).T, start.ravel(), end


@pytest.mark.parametrize("name", EQUATIONS)
@pytest.mark.parametrize("d", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_a_term_in_a_sheared_frame(d, name):
    squares = " + ".join(f"x{k + 1}**2" for k in range(d))
    text = EQUATIONS[name].replace("xd", f"x{d}").replace("BELL", f"exp(-({squares})/2)")
    grid = cf.Grid(BOUNDS[:d], SHAPE[:d])
    field = cf.FTTField.from_expression(f"exp(-({squares})/2) * (1 + 0.5*x1*x{d})", grid, 1e-10)
    u0 = cf.RidgeTensor(field, GAMMA[:d, :d], SHIFT[:d])
    final = cf.FixedFrameSolver(cf.PDE(text), tol=TOL).solve(u0, END).final
    x, start, end = dense(text, d)
    some = np.random.default_rng(0).choice(len(x), min(len(x), 20_000), replace=False)
    assert np.linalg.norm(end - start) > 1000 * TOL * np.linalg.norm(end)
    assert np.linalg.norm(final(x[some]) - end[some]) < 10 * TOL * np.linalg.norm(end[some])
    np.testing.assert_array_equal(final.gamma, u0.gamma)


def matrix_of(form, grid):
    """The dense weak form on two axes."""
    stages, points = [Stage(form, Frame.identity(2))], quadrature_points(grid, {})
    first, second = Discretizer(1e-10).weak(stages, grid, points, 1e-11, 1.0).axes[0]
    left = np.tensordot(first.core[0].T, first.matrices, 1)
    return sum(map(np.kron, left, np.tensordot(second.core[:, :, 0], second.matrices, 1)))


def form_of(tree, grid):
    return split(ex.at_time(tree, 0.3), 1e-3, grid.walls)


DRIFT = ["a*sin(x2) - x1/b", "cos(x2 + a*t) + x1**b"]
NOISE = [["0.3*a + x1*b/9", "0.05*b"], ["0.05*b", "0.2 + a**2*cos(x2)/9"]]


@pytest.mark.parametrize("wall", ["reflecting", "absorbing"])
def test_a_forward_and_a_backward_solve_agree_between_walls(wall):
    grid = cf.Grid([(1, 2), (0, 2 * np.pi)], (15, 11), periodic=[False, True], walls={0: wall})
    pde = cf.FokkerPlanck(DRIFT, NOISE, parameters={"a": 0.7, "b": 1.5})
    form = form_of(record(pde.rhs, grid, Frame.identity(2), 0.3), grid)
    forward, backward = (expm(0.2 * matrix_of(each, grid)) for each in (form, form.adjoint()))
    x, y = np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij")
    roots = np.sqrt(np.outer(*(axis.weights for axis in grid.axes))) * ((x - 1) * (2 - x)) ** 2
    u, g = (30 * (roots * f).ravel() for f in (np.exp(x + np.sin(y)), x * np.cos(y - 1) + 1))
    assert g @ forward @ u == pytest.approx(u @ backward @ g, rel=1e-7)
    assert g @ forward @ u != pytest.approx(u @ forward @ g, rel=1e-2)


@pytest.mark.parametrize("name", ["a", "b"])
@pytest.mark.parametrize(
    "make",
    [
        lambda values: cf.FokkerPlanck(DRIFT, NOISE, parameters=values),
        lambda values: cf.FokkerPlanck.from_sde(DRIFT, ["a*x1", "b"], parameters=values),
        lambda values: cf.PDE("a*laplace(u) - diff(exp(b*x1)*u, x1) + u/b", parameters=values),
    ],
)
def test_the_derivative_by_a_live_parameter_is_that_of_differences(make, name):
    grid = cf.Grid([(1, 2), (0, 2 * np.pi)], (9, 11), periodic=[False, True], walls={0: "no-flux"})
    values, frame = {"a": 0.7, "b": 1.5}, Frame.identity(2)
    found = recording(make({k: ex.Live(x) for k, x in values.items()}).rhs, grid, frame, 0.3)
    trees = [
        record(make(values | {name: values[name] + h}).rhs, grid, frame, 0.3) for h in (1e-4, -1e-4)
    ]
    ahead, behind = (matrix_of(form_of(tree, grid), grid) for tree in trees)
    both = ex.add(found.tree, ex.mul(ex.const(0.1), found.derivative(name)))
    own, moved = (matrix_of(form_of(tree, grid), grid) for tree in (found.tree, both))
    np.testing.assert_allclose(10 * (moved - own), (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(own, (ahead + behind) / 2, atol=1e-4)
