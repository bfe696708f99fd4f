"""Problems at the edge of float64: the right answer, or an error with the true cause."""

import numpy as np
import pytest
from scipy import integrate

import coordflow as cf
from tests.shorthand import FP, SDE, A, G, R, normal, on


@pytest.mark.parametrize("tilt", [0.0, 0.002])
def test_wells_behind_a_barrier_that_nothing_crosses(tilt):
    def weight(x, power):
        return x**power * np.exp((tilt * x - (x * x - 1) ** 2 / 4) / 0.003)

    mass, first = (integrate.quad(weight, -2, 2, (n,), points=[-1, 1])[0] for n in (0, 1))
    rest = cf.stationary(FP([f"x1 - x1**3 + {tilt}"], 0.003), G([1], 0.01))
    assert rest.mean()[0] == pytest.approx(first / mass, abs=1e-6)


@pytest.mark.slow
def test_rates_that_a_strong_drift_hides():
    with pytest.raises(cf.CoordflowError, match=r"altogether.*nearly parallel"):
        cf.decay_rates(FP([1], 0.005), on("1", (0, 1), R))


def test_idle_axes_leave_a_rate_as_it_is():
    drift, diffusion = ["x1 - x1**3 + x2/2", "-x2 - x1/2", "-x3", "-x4"], [0.2, 0.3, 0.5, 0.5]
    alone, beside = (cf.decay_rates(FP(drift[:d], diffusion[:d]), G([0] * d, 0.3)) for d in (2, 4))
    assert alone[0] == pytest.approx(0.428798, abs=1e-6)
    assert beside[0] == pytest.approx(alone[0], rel=2e-6)


def test_an_exit_too_rare_for_float64_is_an_error_that_carries_it():
    pde, start = SDE(["-x/0.02"], 4 / 0.02**0.5), normal(10, 0.3, (0, 20), (None, A), 200)
    with pytest.raises(cf.CoordflowError, match="told from roundoff") as caught:
        cf.mean_exit_time(pde, start)
    assert caught.value.solution == pytest.approx(5.214e8, rel=0.2)


def test_too_many_rates_are_refused_at_once():
    with pytest.raises(ValueError, match="count = 100000 is over the limit"):
        cf.decay_rates(FP(["-x1**3"], 1), G([0], 1), 100_000)
