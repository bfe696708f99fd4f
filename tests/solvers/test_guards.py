"""Runs that go wrong say so, and name the cause."""

import numpy as np
import pytest

import coordflow as cf


def bump(shape=(48, 50), half=6):
    grid = cf.Grid([(-half, half)] * len(shape), shape)
    text = "+".join(f"x{k + 1}^2" for k in range(len(shape)))
    return cf.FTTField.from_expression(f"exp(-({text}))", grid)


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "scheme": "rk4"}])
@pytest.mark.parametrize("end", [2.0, 4.0])
def test_mass_that_reaches_a_fixed_face(options, end):
    # By t = 4 the bump has gone once round the box, and looks innocent again.
    solver = cf.FixedFrameSolver(cf.Advection([0, 3]), **options)
    with pytest.raises(cf.CoordflowError, match=r"from t = .*faces of axis 1.*Widen") as caught:
        solver.solve(bump(), end)
    assert caught.value.solution.times[-1] == end
    assert caught.value.solution.warnings


def test_a_fixed_grid_that_stops_resolving():
    solver = cf.FixedFrameSolver(cf.Advection(["-x1", 0]), tol=1e-4)
    message = r"from t = .*axis 0 does not resolve.*more points"
    with pytest.warns(cf.AccuracyWarning, match=message):
        solver.solve(bump(), 1.0)
    with pytest.raises(cf.CoordflowError, match=message):
        solver.solve(bump(), 1.2)


@pytest.mark.filterwarnings("ignore::coordflow.AccuracyWarning")
@pytest.mark.parametrize("solver", [cf.FixedFrameSolver, cf.PerStepSolver])
@pytest.mark.parametrize("scheme", ["euler", "ab2", "rk4"])
def test_an_unstable_step_stops_promptly(solver, scheme):
    with pytest.raises(cf.CoordflowError, match=r"dt = 0\.2") as caught:
        solver(cf.PDE("laplace(u)"), dt=0.2, scheme=scheme).solve(bump(), 1000.0)
    assert len(caught.value.solution.history) < 40


@pytest.mark.filterwarnings("ignore::coordflow.AccuracyWarning")
@pytest.mark.parametrize("solver", [cf.FixedFrameSolver, cf.PerStepSolver])
@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"dt": 0.01}])
@pytest.mark.parametrize("shape", [(48,), (48, 50)])
def test_a_solution_that_blows_up(solver, options, shape):
    with pytest.raises(cf.CoordflowError, match="blow") as caught:
        solver(cf.PDE("u^2"), **options).solve(bump(shape), 2.0)
    assert 0.8 < caught.value.solution.times[-1] < 1.1
    assert len(caught.value.solution.history) < 600


@pytest.mark.parametrize("text", ["-laplace(u)", "laplace(u) + 3*diff(u, x1, x2)"])
def test_an_ill_posed_equation(text):
    with pytest.raises(cf.CoordflowError, match=r"diffusion is negative.*ill-posed"):
        cf.solve(cf.PDE(text), bump(), 1.0)


@pytest.mark.parametrize(("diffusion", "end"), [(0.008, 1e14), (0.005, 1e22)])
def test_a_barrier_that_only_roundoff_crosses(diffusion, end):
    start = cf.RidgeTensor.gaussian([1], 0.01)
    with pytest.raises(cf.CoordflowError, match=r"times as long.*cf\.decay_rates"):
        cf.solve(cf.FokkerPlanck(["x1 - x1**3"], diffusion), start, end, 1e-4)


def test_a_rank_cap_that_bites():
    solver = cf.FixedFrameSolver(cf.Advection(["x2/2", 0]), max_rank=2)
    with pytest.warns(cf.AccuracyWarning, match="max_rank"):
        assert solver.solve(bump(), 0.5).history.stored_ranks.max() == 2


def test_a_coefficient_that_turns_to_nan():
    def velocity(x, t):
        return np.where(t > 0.5, np.nan, 1.0) * np.ones_like(x)

    with pytest.raises(ValueError, match=r"(?i)nan") as caught:
        cf.solve(cf.Advection(velocity), bump(), 1.0)
    assert 0.2 < caught.value.solution.times[-1] <= 0.5


def test_an_axis_that_does_not_decay_is_not_turned():
    u0 = cf.FTTField.from_expression("exp(-x2^2)", cf.Grid([(-3, 3), (-6, 6)], (16, 48)))
    with pytest.raises(cf.CoordflowError, match="at the faces") as caught:
        cf.solve(cf.PDE("laplace(u)"), u0, 0.25)
    final = caught.value.solution.final
    np.testing.assert_array_equal(final.gamma[0], [1, 0])
    assert final([[2.5, 1.0]])[0] == pytest.approx(np.exp(-0.5) / np.sqrt(2), abs=1e-6)


def test_a_filament_too_thin_for_physical_coordinates():
    with pytest.warns(cf.AccuracyWarning, match="condition number"):
        cf.solve(cf.Advection(["x2", "x1"]), bump(), 11.5)


@pytest.mark.filterwarnings("ignore::coordflow.AccuracyWarning")
def test_a_frame_that_has_lost_its_digits_stops_the_run():
    with pytest.raises(cf.CoordflowError, match="condition number"):
        cf.solve(cf.Advection(["x2", "x1"]), bump(), 30.0)


def test_truncations_that_add_up():
    solver = cf.FixedFrameSolver(cf.Advection(["x2/2", 0]), dt=2e-4, tol=1e-4, scheme="euler")
    with pytest.warns(cf.AccuracyWarning, match="truncations add up"):
        solver.solve(bump(), 0.2)


def test_tails_that_grow_beyond_float64():
    def stop(u, t):
        raise StopIteration

    with pytest.warns(cf.AccuracyWarning, match="tails"):
        cf.solve(cf.AllenCahn(0.1), bump(), 40.0, trackers=stop)


def test_a_brief_pulse_is_not_stepped_over():
    pde = cf.Advection(["exp(-(100*(t - 0.61))^2)*100/sqrt(pi)", 0])
    final = cf.solve(pde, bump(), 1.0).final
    np.testing.assert_allclose(final.mean(), [1, 0], atol=1e-5)


def test_a_right_hand_side_of_the_wrong_type():
    class Wrong(cf.PerStepSolver):
        def rhs(self, u, t):
            return u.field.to_dense()

    with pytest.raises(TypeError, match="rhs must return"):
        Wrong().solve(bump(), 1.0)


def test_a_surge_that_saturates_is_no_blow_up():
    u0 = cf.FTTField.from_expression("0.002", cf.Grid([(0, 1)], 8, periodic=True))
    final = cf.solve(cf.PDE("u^2 - u^3"), u0, 1000.0, tol=1e-4).final
    assert final([[0.3]])[0] == pytest.approx(1, abs=1e-4)
