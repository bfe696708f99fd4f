"""Operators in a frame that mixes all axes, against the equation itself on a Gaussian."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.discretize import quadratic, waves
from coordflow.discretize.basis import Basis
from coordflow.discretize.tables import Tables
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage, split
from coordflow.equations.recording import record
from coordflow.fields.axes import FourierAxis
from coordflow.kernels import cores as train
from coordflow.ridge.frame import Frame

DRIFTS = {
    "affine": (
        ["1 - x1 + x4/2", "x1 - x2", "2 - x3 + x2/3", "-x4 - x1/4"],
        lambda a, b, c, d: [1 - a + d / 2, a - b, 2 - c + b / 3, -d - a / 4],
    ),
    "quadratic": (
        ["1 - x1 + x2*x4", "x1**2 - x2", "(x1 - x4)*x3", "-x4 + x3*x2/2"],
        lambda a, b, c, d: [1 - a + b * d, a**2 - b, (a - d) * c, -d + c * b / 2],
    ),
    "ridges": (
        ["tanh(x4) - x1", "sin(x1 - x3)", "-x3**3 + x1*x2", "2/(4 + x2**2) - tanh(x4)"],
        lambda a, b, c, d: [
            np.tanh(d) - a,
            np.sin(a - c),
            a * b - c**3,
            2 / (4 + b**2) - np.tanh(d),
        ],
    ),
    "tabulated": (
        ["-x1", "1/(1 + x1**2/9 + x3**2/7 + x4**2/8)", "-x3", "exp(x1*x2/9)"],
        lambda a, b, c, d: [-a, 1 / (1 + a**2 / 9 + c**2 / 7 + d**2 / 8), -c, np.exp(a * b / 9)],
    ),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_the_operator_gives_the_slope(name):
    (texts, drift), rng = DRIFTS[name], np.random.default_rng(1)
    frame = Frame.of(0.2 * np.eye(4) + 0.06 * rng.normal(size=(4, 4)), rng.normal(size=4) / 2)
    noise = np.diag([0.02, 0.03, 0.01, 0.04]) + 0.005
    bases = [Basis(FourierAxis(-6.5, 7, n)) for n in (27, 29, 25, 31)]
    grid = cf.Grid.of([basis.axis for basis in bases])
    terms = split(record(cf.FokkerPlanck(texts, noise).rhs, grid, frame, 0.0), 1e-3)
    parts = waves.split(terms, 4)
    fitted = quadratic.pays(terms, frame) or bool(parts and parts.spread_out(frame))
    assert fitted == (name != "tabulated")
    axes = Discretised(
        [Stage(terms, frame)], bases, 1e-6, {frame: Tables(bases, frame, 1e-6)}
    ).axes[0]
    cores = [
        (axis.matrices @ np.exp(-(basis.axis.nodes**2) / 2)).T @ axis.core
        for axis, basis in zip(axes, bases)
    ]
    nodes = np.column_stack([rng.integers(b.size // 3, 2 * b.size // 3, 200) for b in bases])
    x = frame(np.column_stack([b.axis.nodes[i] for b, i in zip(bases, nodes.T)]))

    def density(points):
        return np.exp(-(frame.inverse(points) ** 2).sum(axis=1) / 2)

    precision = frame.inverse.gamma.T @ frame.inverse.gamma
    pull = (x - frame.shift) @ precision
    exact = (np.einsum("mi,ij,mj->m", pull, noise, pull) - np.vdot(noise, precision)) * density(x)
    for k, step in enumerate(1e-5 * np.eye(4)):
        up, down = (drift(*p.T)[k] * density(p) for p in (x + step, x - step))
        exact -= (up - down) / 2e-5
    np.testing.assert_allclose(
        train.entries(cores, nodes)[:, 0], exact, atol=1e-4 * abs(exact).max()
    )


def test_a_kink_is_left_to_the_tables():
    frame, grid = Frame.of(np.eye(4) + 0.2), cf.Grid([(-6, 6)] * 4, 15)
    pde = cf.FokkerPlanck(["-abs(x2)", "-x2", "-x3", "-x4"], 1.0)
    parts = waves.split(split(record(pde.rhs, grid, frame, 0.0), 1e-3), 4)
    assert waves.of(parts, frame, np.ones(4), 1e-4) is None
