"""Where there is no answer, or a doubtful one, the direct solves name the cause."""

import re

import numpy as np
import pytest

import coordflow as cf
from coordflow.steady import refining
from tests.functions import opaque

gaussian, formula, FokkerPlanck = (
    cf.RidgeTensor.gaussian,
    cf.FTTField.from_expression,
    cf.FokkerPlanck,
)
SOLVES = [cf.stationary, cf.decay_rates, cf.decay_modes, cf.mean_exit_time]


def between(walls):
    return formula("x1*(2 - x1)", cf.Grid([(0, 2)], 8, names=["a"], walls={0: walls}))


@pytest.mark.parametrize("solve", SOLVES)
@pytest.mark.parametrize(
    ("pde", "message"),
    [
        (FokkerPlanck(["sin(t) - x1"], 1), "depends on time"),
        (FokkerPlanck(lambda x, t: -x * (1 + (t > 50)), 1), "depends on time"),
        (cf.PDE("laplace(u) + u - u**2"), "nonlinear in u"),
    ],
)
def test_equations_of_another_kind(solve, pde, message):
    with pytest.raises(cf.CoordflowError, match=f"{message}.*cf.{solve.__name__} needs"):
        solve(pde, between("absorbing"))


@pytest.mark.parametrize("solve", SOLVES)
def test_bad_arguments(solve):
    pde, start = cf.PDE("laplace(u)"), between("absorbing")
    with pytest.raises(TypeError, match="pde must be an equation"):
        solve("laplace(u)", start)
    with pytest.raises(TypeError, match="u0"):
        solve(pde, start.grid)
    with pytest.raises(ValueError, match="beyond float64"):
        solve(pde, start, tol=1e-16)
    with pytest.raises(ValueError, match="max_rank"):
        solve(pde, start, max_rank=0)


def test_a_count_below_one():
    with pytest.raises(ValueError, match="count"):
        cf.decay_rates(cf.PDE("laplace(u)"), between("absorbing"), count=0)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (["-x1", "0.5*x2"], 1, "the drift carries it off without end along x2"),
        (["0", "-x2"], 1, "no drift holds it.*along x1"),
        (["-x1", "-2*x2"], 0, "without diffusion the mass collapses"),
        (["-x1", "-2*x2"], [1, 0], "does not reach every direction"),
        (["-x1", "0"], [1, 0], "not unique.*changes x2"),
    ],
)
def test_a_density_with_nowhere_to_settle(drift, diffusion, message):
    with pytest.raises(cf.CoordflowError, match=message):
        cf.stationary(FokkerPlanck(drift, diffusion), gaussian([0, 1], [1, 0.5]))


@pytest.mark.parametrize(
    ("pde", "walls", "message"),
    [
        ("laplace(u)", ("reflecting", "absorbing"), "leaves through the absorbing wall of a"),
        ("laplace(u) - 0.25*u", "reflecting", "decay at the rate 0.25"),
        ("laplace(u) + 0.5*u", "reflecting", "grow at the rate 0.5"),
        ("laplace(u) + 1", "reflecting", "nothing takes mass away"),
    ],
)
def test_mass_that_is_not_kept(pde, walls, message):
    with pytest.raises(cf.CoordflowError, match=message):
        cf.stationary(cf.PDE(pde), between(walls))


@pytest.mark.slow
def test_tails_without_an_integral():
    with pytest.raises(cf.CoordflowError, match="no stationary density"):
        cf.stationary(FokkerPlanck(["-0.5*x1/(1 + x1**2)"], 1), gaussian([0], [1]))


@pytest.mark.slow
def test_a_barrier_too_high_for_float64():
    # With this diffusion there is no Boltzmann's formula to weigh the wells.
    pde = FokkerPlanck(["x1 - x1**3 + 0.002"], "0.006 + 0.0001*x1**2")
    with pytest.raises(cf.CoordflowError, match="high barrier"):
        cf.stationary(pde, gaussian([1], [0.01]))


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0.012, 0.0125])
def test_a_rate_near_roundoff(diffusion):
    with pytest.warns(cf.AccuracyWarning, match="told from roundoff"):
        cf.decay_rates(FokkerPlanck(["x1 - x1**3"], diffusion), gaussian([1], 0.1))


@pytest.mark.slow
def test_a_search_that_does_not_settle(monkeypatch):
    # Every solve now counts as astray.
    monkeypatch.setattr(refining, "_MOST_STRAYS", -1)
    with pytest.raises(cf.CoordflowError, match=r"altogether.*does not settle") as caught:
        cf.decay_rates(cf.PDE("laplace(u)"), between("absorbing"))
    assert caught.value.solution[0] == pytest.approx(2.4674, rel=1e-2)


def test_no_separate_rates():
    with pytest.raises(cf.CoordflowError, match=r"no separate rates.*spreads"):
        cf.decay_rates(cf.PDE("laplace(u)"), gaussian([0], [1]))


def test_a_mode_that_grows():
    with pytest.raises(cf.CoordflowError, match=r"grows, at the rate 0\.5326"):
        cf.decay_rates(cf.PDE("laplace(u) + 3*u"), between("absorbing"))


def test_an_exit_time_needs_a_wall_and_no_source():
    with pytest.raises(ValueError, match="needs an absorbing wall"):
        cf.mean_exit_time(cf.PDE("laplace(u)"), between("reflecting"))
    with pytest.raises(cf.CoordflowError, match="has a source"):
        cf.mean_exit_time(cf.PDE("laplace(u) + 1"), between("absorbing"))


@pytest.mark.parametrize(("drift", "message"), [(0, "no drift keeps"), (1, "the drift carries")])
def test_an_endless_exit_time(drift, message):
    with pytest.raises(cf.CoordflowError, match=f"infinite: {message}.*along a"):
        cf.mean_exit_time(FokkerPlanck([drift], 0.5), between(("absorbing", None)))


@pytest.mark.slow
def test_an_exit_time_too_long_for_float64():
    with pytest.raises(cf.CoordflowError, match="too long to be told"):
        cf.mean_exit_time(FokkerPlanck(["1 - a"], 0.008), between("absorbing"))


@pytest.mark.slow
def test_a_kink_is_named(monkeypatch):
    monkeypatch.setattr(cf.limits, "axis_points", 256)
    pde = FokkerPlanck(opaque(lambda x: -np.sign(x)), 0.5)
    with pytest.raises(cf.CoordflowError, match="along x1 the solution has a kink") as caught:
        cf.stationary(pde, gaussian([0], [1]))
    assert caught.value.solution.covariance()[0, 0] == pytest.approx(0.5, rel=1e-2)


def test_a_heavy_tail_is_named_with_the_variance_that_it_holds(monkeypatch):
    # Student's density with three degrees of freedom has the variance 3.
    monkeypatch.setattr(cf.limits, "axis_points", 256)
    with pytest.raises(cf.CoordflowError, match=r"tails like \|x1\|\*\*-(3\.9|4\.0)") as caught:
        cf.stationary(FokkerPlanck(["-4*x1/(3 + x1**2)"], 1), gaussian([0], [1]))
    figure = float(re.search(r"about (\S+),", str(caught.value))[1])
    assert figure > 0.5 * abs(caught.value.solution.covariance()[0, 0] / 3 - 1)
