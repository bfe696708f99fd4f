"""Walls, names, SDEs, and the numbers that problem files and commands ask for."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import coordflow as cf

#: The slowest mode of an interval, with the rate pi^2 / 8.
LEAK = """\
[box]
names = ["a"]
bounds = [[0, 1]]
shape = 16
walls = {a = ["reflecting", "absorbing"]}
[initial]
expression = "pi/2*cos(pi*a/2)"
[equation]
type = "fokker-planck"
drift = [0]
noise = [[0.6, 0.8]]
[time]
t_end = 0.5
[compute]
decay_rates = 2
mean_exit_time = true
probabilities = "a < 1/3"
quantiles = {a = 0.5}
"""
#: Its stationary density is a gamma density of shape 9 and scale 0.01, or of 9.5 for Stratonovich.
ROOT = """\
[parameters]
level = 0.09
[box]
names = ["v"]
bounds = [[0, 0.5]]
shape = 64
walls.v = ["Reflecting", "open"]
[initial]
mean = 0.09
covariance = 3e-4
[equation]
type = "fokker-planck"
drift = "2*(level - v)"
noise = "0.2*sqrt(v)"
calculus = "Stratonovich"
[compute]
stationary = true
probabilities = ["v > level"]
"""
RATE = math.pi**2 / 8


@pytest.mark.slow
def test_a_run_answers_its_questions(cli):
    Path("a.toml").write_text(LEAK)
    report = cli("run a.toml --json").json
    assert (report["names"], report["walls"]) == (["a"], {"a": ["reflecting", "absorbing"]})
    assert report["absorbed"] == {"a": {"upper": pytest.approx(1 - math.exp(-RATE / 2), abs=1e-5)}}
    assert report["probabilities"][0]["value"] == pytest.approx(0.5, abs=1e-5)
    assert report["quantiles"][0]["value"] == pytest.approx(1 / 3, abs=1e-5)
    for answers in report, cli("info a.h5 --json").json:
        assert answers["decay_rates"] == pytest.approx([RATE, 9 * RATE], rel=1e-5)
        assert answers["mean_exit_time"] == pytest.approx(1 / RATE, rel=1e-5)
    Path("a.toml").write_text(LEAK.replace("a < 1/3", "a > 2/3"))
    assert "P(a > 2/3)" in cli("run a.toml --resume").out
    asked = cli("probability a.h5 a>2/3 --time 0.5 --json").json["probabilities"][0]
    assert asked["value"] == pytest.approx(1 - math.sqrt(0.75), abs=1e-5)
    assert cli("export a.h5 absorbed").status == 0
    assert Path("a-absorbed.csv").read_text().startswith("time,absorbed_a_lower,absorbed_a_upper")
    assert "Choose from: a." in cli("quantile a.h5 b 0.5").err


@pytest.mark.slow
def test_numbers_alone_write_no_file(cli):
    Path("a.toml").write_text(LEAK)
    assert cli("exit-time a.toml --json").json["mean_exit_time"] == pytest.approx(1 / RATE, 1e-5)
    assert cli("decay-rates a.toml --json").json["decay_rates"] == pytest.approx([RATE], 1e-5)
    assert cli("stationary a.toml").status
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


@pytest.mark.parametrize(
    ("command", "output"), [("run", "a.h5"), ("stationary", "a-stationary.h5")]
)
def test_a_stationary_density(cli, command, output):
    Path("a.toml").write_text(ROOT)
    report, exact = cli(f"{command} a.toml --json").json, stats.gamma(9.5, scale=0.01)
    assert report["probabilities"][0]["value"] == pytest.approx(exact.sf(0.09), abs=1e-5)
    assert cli(f"info {output} --json").json["residual"] == report["residual"] < 1e-5
    found = cli(f"quantile {output} v 0.1 0.9 --json").json["quantiles"]
    assert [q["value"] for q in found] == pytest.approx(exact.ppf([0.1, 0.9]), rel=1e-4)


@pytest.mark.parametrize("box", ["", 'bounds = [[0, 9], [-9, 7]]\nshape = 64\nwalls = "absorbing"'])
def test_a_gaussian_takes_names_and_walls(cli, box):
    start = "[initial]\nmean = [4, -1]\ncovariance = [[0.5, 0.2], [0.2, 1]]"
    rest = '[equation]\ntype = "pde"\nrhs = "diff(u, p, p)"\n[time]\nt_end = 0'
    Path("a.toml").write_text(f'[box]\nnames = ["q", "p"]\n{box}\n{start}\n{rest}')
    assert cli("run a.toml --json").json["names"] == ["q", "p"]
    points, exact = [[4.5, 0], [3, -1]], stats.multivariate_normal([4, -1], [[0.5, 0.2], [0.2, 1]])
    np.testing.assert_allclose(cf.load("a.h5").final(points), exact.pdf(points), atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('["a"]', '["t"]', "[box]: 't' cannot name an axis"),
        ('"absorbing"', '"absorb"', "Did you mean 'absorbing'?"),
        ("{a = [", "{b = [", "[box]: no axis is named 'b'"),
        ('{a = ["reflecting", "absorbing"]}', '["absorbing"]', "expected a table by axis"),
        ("[box]", "[parameters]\na = 1\n[box]", "both a parameter and an axis"),
        ("drift = [0]", 'drift = ["b"]', "[equation] drift: in the expression 'b': unknown name"),
        ("0.8]]", '"b"]]', "[equation] noise: in the expression 'b'"),
        ("0.8]]", "0.8], [0, 1]]", "[equation] noise: a list has 2 entries"),
        ("noise =", "diffusion = 1\nnoise =", "not both"),
        ("noise = [[0.6, 0.8]]", 'diffusion = 1\ncalculus = "It\u00f4"', "goes with noise"),
        ("a < 1/3", "b < 1/3", "[compute] probabilities: "),
        ("{a = 0.5}", "{a = 50}", "between 0 and 1"),
        ("{a = 0.5}", "{b = 0.5}", "[compute] quantiles: unknown axis 'b'"),
        ("decay_rates = 2", "stationary = true", "takes the place of [time]"),
        ("[time]\nt_end = 0.5\n", "", "probabilities needs a density"),
    ],
)
def test_a_mistake_is_named_before_any_work(cli, old, new, message):
    assert old in LEAK
    Path("a.toml").write_text(LEAK.replace(old, new), encoding="utf-8")
    status, _, err = cli("run a.toml")
    assert (status, message in err) == (2, True), err
    assert [path.name for path in Path().iterdir()] == ["a.toml"]


@pytest.mark.slow
def test_the_decision_example(cli):
    """Against a dense Legendre-Galerkin solve."""
    report = cli("run --json", Path(__file__).parents[2] / "examples" / "decision.toml").json
    masses = [report["mass"], *(face["upper"] for face in report["absorbed"].values())]
    assert masses == pytest.approx([0.383698, 0.426701, 0.189601], abs=2e-5)
    assert cli("plot decision.h5 --kind absorbed").status == 0
