"""Sample objects, and a comparison that looks at everything in them."""

import dataclasses

import numpy as np
import pytest

import coordflow as cf


def assert_same(first, second):
    """Equal in type and to the last bit. Dataclasses go by their fields, so new ones count."""
    if isinstance(first, np.generic):
        first = first.item()
    assert type(first) is type(second)
    if isinstance(first, cf.FTTField):
        assert first.grid == second.grid
        assert_same(first.cores, second.cores)
    elif isinstance(first, cf.RidgeTensor):
        assert_same(
            (first.field, first.gamma, first.shift), (second.field, second.gamma, second.shift)
        )
    elif dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, list | tuple | cf.History):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, np.ndarray | float):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second


@pytest.fixture(scope="session")
def same():
    return assert_same


@pytest.fixture(scope="session")
def mixed_field():
    """Random cores on a periodic, a Hermite and a plain Fourier axis."""
    rng = np.random.default_rng(0)
    grid = cf.Grid(
        [cf.FourierAxis(0.5, 3, 5, True), cf.HermiteAxis(7, 0.3, 1.5), cf.FourierAxis(-2, 1, 4)]
    )
    return cf.FTTField([rng.normal(size=s) for s in [(1, 5, 2), (2, 7, 3), (3, 4, 1)]], grid)


@pytest.fixture(scope="session")
def mixed_ridge(mixed_field):
    return cf.RidgeTensor(mixed_field, [[1, 0.5, -2], [0, 2, 0.3], [0, -1, 1]], [0.1, -0.2, 0.3])


@pytest.fixture(scope="session")
def u0():
    grid = cf.Grid([(-6, 8), (-8, 9)], shape=(48, 56))
    return cf.FTTField.from_expression("exp(-(x1 - 1)**2 - (x2 - x1/2)**2)", grid)


@pytest.fixture(scope="session")
def pde():
    return cf.FokkerPlanck(["x2", "-x1 - x2/2"], [0.05, 0.1])


@pytest.fixture(scope="session")
def solution(pde, u0):
    return cf.solve(pde, u0, 1.0, tol=1e-5, save_at=[0, 0.4])


@pytest.fixture(scope="session")
def stop_after():
    """Makes a tracker that raises `error` once the run has passed `time`."""

    def tracker(time, error=StopIteration):
        def check(u, t):
            if t > time:
                raise error

        return check

    return tracker


@pytest.fixture(scope="session")
def unfinished(pde, u0, stop_after):
    """A multistep run that stopped with times still to save."""
    solver = cf.FixedFrameSolver(pde, dt=0.005, tol=1e-5, scheme="ab3")
    return solver.solve(u0, 1.0, [0.01, 0.5], stop_after(0.022))
