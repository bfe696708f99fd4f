"""Functions of the start and fluxes in files, in pictures and on the command line."""

import json
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import erfi

import coordflow as cf
from coordflow.cli import main
from tests.shorthand import FP, A, G, gap

POINTS = np.array([[-0.4, 0.2], [0.3, -0.5], [2.0, 0.0]])
PROCESS = """\
[parameters]
level = 1
[initial]
mean = [0, 0]
covariance = [[0.1, 0], [0, 0.1]]
[equation]
type = "fokker-planck"
drift = ["-x1", "x1 - x2"]
diffusion = 0.5
"""
DECISION = """\
[box]
bounds = [[-1, 1]]
shape = 16
walls = {x1 = ["reflecting", {value = 0, at = "1 - t/2"}]}
[initial]
point = [0.6]
[equation]
type = "fokker-planck"
drift = [0.3]
diffusion = 0.02
[time]
t_end = 0.6
save_every = 0.1
"""


def chance(x):
    return np.minimum((1 + erfi(x) / erfi(1)) / 2, 1)


@pytest.fixture(scope="module")
def q():
    return cf.committor(FP(["-x1", "x1 - x2"], 0.5), G([0, 0], 0.1), "x1 < -1", "x1 > 1", 1e-4)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")

    def run(command):
        status, (out, err) = main([*command.split(), "--json"]), capsys.readouterr()
        return err if status else json.loads(out)

    return run


def through_a_file(function, folder):
    cf.save(folder / "function.h5", function)
    return cf.load(folder / "function.h5")


@pytest.mark.parametrize("copied", [through_a_file, lambda f, _: pickle.loads(pickle.dumps(f))])
def test_a_committor_is_stored_whole(q, copied, tmp_path):
    copy = copied(q, tmp_path)
    assert gap(copy(POINTS), chance(POINTS[:, 0])) < 1e-4
    assert (copy.rate, copy.error_estimate) == (q.rate, q.error_estimate)
    assert copy.current(POINTS) == pytest.approx(q.current(POINTS), rel=1e-9)
    assert copied(q.slice({1: 0.2}), tmp_path)([[-0.4]]) == q(POINTS[:1])


def test_layers_and_logarithms_are_stored(tmp_path):
    time = cf.exit_time(FP([0, 0], 1), G([0, 0], 0.1), "x1**2 + x2**2 > 1", tol=1e-2)
    pde = FP.from_sde(["x1/10", 0], ["x1/4", "x2/5"])
    price = cf.expected(pde, "x1*x2", G([3, 2], 0.01), 1, tol=1e-3)
    for function, points in (time, POINTS), (price, POINTS / 10 + [3, 2]):
        assert through_a_file(function, tmp_path)(points) == pytest.approx(function(points))


def test_pictures_show_the_values(q):
    ax = q.plot(axes=["x1"], ax=Figure().subplots())
    places, values = ax.lines[0].get_data()
    assert gap(values, chance(places).clip(0)) < 1e-3
    ax = q.plot("current", ax=Figure().subplots())
    assert (ax.get_xlabel(), len(ax.patches) > 5) == ("$x_{1}$", True)
    with pytest.raises(ValueError, match="on two axes"):
        q.slice({0: 0.0}).plot("current")


def test_the_flux_is_drawn_for_each_face():
    run = cf.solve(FP([1], 0.5), cf.point([0], cf.Grid([(-1, 1)], 16, walls=A)), 1, save_every=0.1)
    lines = run.plot("flux", ax=Figure().subplots()).lines
    assert gap(lines[1].get_ydata(), np.e**2 * lines[0].get_ydata()) < 1e-5


def test_a_committor_from_a_problem_file(cli):
    section = '[committor]\nsource = "x1 < -level"\ntarget = "x1 > level"\nat = [0.3, 0]\n'
    Path("q.toml").write_text(PROCESS + section)
    report = cli("run q.toml --tol 1e-4")
    assert report["values"][0]["value"] == pytest.approx(chance(0.3), abs=1e-4)
    assert report["rate"] == pytest.approx(1 / (2 * np.pi * erfi(1)), rel=1e-3)
    assert cli("value q.h5 -0.4,0.2")["values"][0]["value"] == pytest.approx(chance(-0.4), abs=1e-4)
    assert "not known at" in cli("value q.h5 0,50")
    assert "but there are 2 axes" in cli("value q.h5 0.5")
    assert cli("info q.h5")["rate"] == report["rate"]
    cli("plot q.h5 --kind current -o q.png")
    assert Path("q.png").stat().st_size > 10_000


def test_an_expectation_and_a_time_from_problem_files(cli):
    Path("a.toml").write_text(
        PROCESS + '[time]\nt_end = 2\n[expected]\npayoff = "x2"\nat = [0.5, 0.1]'
    )
    assert cli("run a.toml")["values"][0]["value"] == pytest.approx(1.1 * np.exp(-2), rel=1e-5)
    free = PROCESS.replace('"-x1"', "0")
    Path("b.toml").write_text(free + '[exit_time]\ntarget = "abs(x1) > 1"\nat = [[0.5, 0.1]]')
    assert cli("run b.toml")["values"][0]["value"] == pytest.approx(0.75, rel=1e-5)


def test_a_moving_wall_and_a_point_from_a_problem_file(cli):
    Path("d.toml").write_text(DECISION)
    cli("run d.toml")
    assert cli("export d.h5 flux -o flux.csv") == {"output": "flux.csv"}
    t, flux = np.loadtxt("flux.csv", delimiter=",", skiprows=2)[:, [0, -1]].T
    exact = 0.4 * np.exp(-((0.4 - 0.8 * t) ** 2) / (0.08 * t)) / np.sqrt(0.08 * np.pi * t**3)
    assert gap(flux, exact) < 1e-5


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PROCESS + '[committor]\nsource = "x1 < 0"', "target"),
        (PROCESS + "[expected]\npayoff = 1", "[time]"),
        (PROCESS + "[time]\nt_end = 1\n[exit_time]\nmoment = 2", "takes the place of [time]"),
        (DECISION.replace("value", "valu"), "value"),
        (DECISION.replace("[0.6]", "[1.6]"), "beyond a wall"),
    ],
)
def test_a_faulty_problem_file_is_refused(cli, text, words):
    Path("bad.toml").write_text(text)
    assert words in cli("run bad.toml")
