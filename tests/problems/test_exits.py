"""The problems with walls, and the references of stationary states."""

import numpy as np
import pytest
from scipy.stats import ncx2

import coordflow as cf
from benchmarks import race
from coordflow.problems import get


def solved(problem, tol, **options):
    return cf.solve(problem.pde, problem.initial(), problem.t_end, tol, **options)


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_race_has_its_listed_figures_and_the_dense_solution(d):
    problem = get("race", d=d)
    listed, dense = list(problem.figures.values()), race.dense(problem, 1e-5)
    assert dense.absorbed[-1, :, 1] == pytest.approx(listed[:-1], abs=1e-6)
    solution = solved(problem, 1e-5)
    assert race.shares(solution) == pytest.approx(listed, abs=1e-5)
    assert dense.absorbed_error(solution.absorbed) < 1e-5
    assert dense.error(solution.final) < 1e-4


@pytest.mark.slow
def test_the_race_of_ten_agrees_with_sample_paths():
    problem = get("race", d=10)
    listed = list(problem.figures.values())
    assert race.shares(solved(problem, 1e-3)) == pytest.approx(listed, abs=1e-3)


@pytest.mark.slow
def test_py_pde_converges_to_the_same_race():
    pytest.importorskip("pde", reason='the check needs its extra: pip install ".[peers]"')
    from benchmarks.pypde import prepared

    problem = get("race", d=2)
    (points, coarse), (_, fine) = (prepared(problem, cells, compiled=False) for cells in (24, 72))
    # Every third centre of the fine cells is a coarse one, and the error is of second order.
    limit = (9 * fine().reshape(72, 72)[1::3, 1::3].ravel() - coarse()) / 8
    assert solved(problem, 1e-6).final(points) == pytest.approx(limit, abs=3e-5 * limit.max())


@pytest.mark.parametrize(("length", "time"), [(1, 1), (30, 0.01)], ids=["text", "functions"])
def test_the_square_root_process_has_its_noncentral_chi_squared_law(length, time):
    problem = get("square-root")
    problem = problem if length == 1 else problem.moved(length=length, time=time)
    solution = solved(problem, 1e-6, save_at=[0.2 * time])
    x, (unit, weights) = np.linspace(0, 0.4, 81), np.polynomial.hermite_e.hermegauss(16)
    for t, state in zip((0.2, 1.0), solution.states, strict=True):
        scale = 0.005 * (1 - np.exp(-2 * t))
        starts = (0.09 + 0.01 * unit) * np.exp(-2 * t)
        exact = ncx2.pdf(x[:, None], 18, starts / scale, scale=scale) @ weights / weights.sum()
        assert length * state(length * x[:, None]) == pytest.approx(exact, abs=1e-5 * exact.max())
        moments = problem.moments(t * time)
        assert state.mean() == pytest.approx(moments.mean, rel=1e-5)
        assert state.covariance() == pytest.approx(moments.covariance, rel=1e-4)


@pytest.mark.parametrize(
    ("d", "moments"), [(8, (0.6514173, 0.3300149)), (100, (0.6511133, 0.3297572))]
)
def test_the_transfer_matrix_gives_the_known_moments(d, moments):
    assert list(get("well-chain", d=d).stationary.values())[:2] == pytest.approx(moments, abs=1e-7)
    assert list(get("oscillators", d=2 * d).stationary.values())[:2] == pytest.approx(
        moments, abs=1e-7
    )


def test_the_transfer_matrix_agrees_with_a_sum_over_three_sites():
    x = np.arange(-4, 4, 0.002) + 0.001
    a, b, c = np.meshgrid(x, x[::100], x[::100], indexing="ij", sparse=True)
    wells = sum(z**2 - z**4 / 2 for z in (a, b, c))
    weights = np.exp(wells - ((a - b) ** 2 + (b - c) ** 2) / 2).sum(axis=2, keepdims=True)
    sums = [np.sum(weights * f) / weights.sum() for f in (a**2, a * b, a > 2)]
    assert list(get("well-chain", d=3).stationary.values()) == pytest.approx(sums, rel=1e-4)


@pytest.mark.parametrize(
    ("diffusion", "rates"), [(0.1, (0.033545, 0.92737)), (0.03, (1.0270e-4, 0.8788))]
)
def test_the_rates_of_escape_are_those_of_finite_volumes(diffusion, rates):
    assert get("E18", diffusion=diffusion).figures["rates"] == pytest.approx(rates, rel=6e-5)
