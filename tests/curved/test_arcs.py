"""Long arcs and their pictures, against processes that are linear in other coordinates."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import coordflow as cf
from benchmarks.everyday import Outcome, draw, judge
from coordflow.ridge.curved.tube import Tube

TURN, NOISE, END = 0.2, 0.05, 5.0
VARIANCES = np.array([1e-3, 2e-3, 0.04])


@pytest.fixture(scope="module")
def vehicle():
    """Noise spreads its heading, which bends its position far beyond that position's own noise."""
    pde = cf.FokkerPlanck.from_sde(["cos(x3)", "sin(x3)", TURN], [0.02, 0.01, NOISE])
    return cf.solve(pde, cf.RidgeTensor.gaussian(np.zeros(3), VARIANCES), END, 1e-3, save_at=[2])


def test_a_vehicle_follows_a_tube(vehicle):
    u, rate = vehicle.final, 1j * TURN - NOISE**2 / 2
    # A linear frame needs a rank near 50.
    assert isinstance(u.chart, Tube) and max(u.ranks) < 16
    mean = np.exp(-VARIANCES[2] / 2) * np.expm1(rate * END) / rate
    assert np.allclose(u.mean(), [mean.real, mean.imag, TURN * END], atol=1e-4)
    # The headings at two times differ by an angle that is independent of the start.
    square = 2 * ((np.expm1(rate * END) / rate - END) / rate).real
    square += VARIANCES[:2].sum() + (0.02**2 + 0.01**2) * END
    assert u.covariance().diagonal()[:2].sum() == pytest.approx(square - abs(mean) ** 2, 2e-3)


def test_a_tube_is_saved_whole(vehicle, tmp_path):
    cf.save(tmp_path / "run.h5", vehicle)
    u, x = cf.load(tmp_path / "run.h5").final, vehicle.final.sample(50)
    assert u.chart == vehicle.final.chart and np.allclose(u(x), vehicle.final(x), 1e-9)


def test_pictures_show_physical_coordinates(vehicle):
    ax = Figure().subplots()
    vehicle.final.plot(axes=[0, 1], ax=ax)
    x, y, _ = vehicle.final.mean()
    assert ax.get_xlim()[0] < x < ax.get_xlim()[1] < x + 5
    assert ax.get_ylim()[0] < y < ax.get_ylim()[1] < y + 5


def test_the_picture_of_a_disc_ends_at_its_rim():
    grid = cf.Grid(
        [(0, 2), (0, 2 * np.pi)],
        16,
        [False, True],
        names=["r", "a"],
        walls={"r": "reflecting"},
        coordinates={"x": "r*cos(a)", "y": "r*sin(a)"},
    )
    cf.FTTField.from_expression("3 + x", grid).plot(ax=(ax := Figure().subplots()))
    values = np.ma.masked_invalid((ax.images or ax.collections)[0].get_array())
    assert (values.min(), values.max()) == pytest.approx((1, 5), abs=0.05)
    assert values.count() / values.size == pytest.approx(np.pi / 4 / 1.08**2, abs=0.02)


@pytest.mark.parametrize(
    "seed", [0, 2, 3, *(pytest.param(k, marks=pytest.mark.slow) for k in (9, 20))]
)
def test_generated_thin_problems(seed):
    verdict = judge(draw(seed, "thin"), 300)
    assert verdict.outcome == Outcome.OK, verdict


def test_a_frame_moves_on_once_its_box_has_left_the_edge_of_the_domain():
    """The diffusion of an epidemic is negative where fewer than none are infected."""
    contacts = "1.5e-6*x1*x2"
    diffusion = [[contacts, f"-{contacts}"], [f"-{contacts}", f"{contacts} + 5e-7*x2"]]
    pde = cf.FokkerPlanck(["-3*x1*x2", "3*x1*x2 - x2"], diffusion)
    u0 = cf.RidgeTensor.gaussian([0.97, 0.02], [1e-6, 9e-6])
    straight, bent = (cf.solve(pde, u0, 0.6, 1e-3, frame=f).final for f in ("linear", "curved"))
    x = bent.sample(200)
    assert straight.ranks[1] < 40 and np.allclose(straight(x), bent(x), 0, 3e-3 * bent(x).max())
