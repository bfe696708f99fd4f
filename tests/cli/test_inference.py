"""The commands that read data, on tables as people save them."""

from pathlib import Path

import numpy as np
import pytest

import coordflow as cf

PROCESS = """\
[parameters]
v = 0
c = 1
[box]
names = ["x"]
[initial]
mean = [0]
covariance = 1
[equation]
type = "fokker-planck"
drift = ["v*c"]
diffusion = 0.5
"""
TRACK = PROCESS + "[track]\nvariance = 2\n"
CLEAN = "t,x\n1,1.5\n1.5,\n2,0.5\n"


def filtered(cli, data, problem=TRACK, flags=""):
    Path("walk.toml").write_text(problem)
    Path("walk.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return cli(f"assimilate walk.toml walk.csv --json {flags}")


@pytest.mark.parametrize(
    ("data", "more"),
    [
        (CLEAN, ""),
        ("A walk\nseen on, 2 May\n\n" + CLEAN, ""),
        (CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), ""),
        (CLEAN.replace(",", "\t").encode("utf-16"), ""),
        ('\n"T", "X",note\n2, 0.5,"a, b"\n,,\n1.5,NA,\n 1 ,+1.5e0,\n\n', ""),
        ("t;x\n1;1,5\n1,5;\n2;0,5\n", 'decimal = ","'),
    ],
)
def test_a_random_walk_is_filtered_as_by_hand(cli, data, more):
    assert filtered(cli, data, TRACK + more).json["last_mean"] == pytest.approx([0.625], abs=1e-5)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("t;x\n1;1,5\n", "line 2: x is '1,5', which is no number. For a decimal comma"),
        ("t,x\n1,1\n\n,2\n", "line 4: t is empty"),
        ("t,x\n1,1\n2,1,5\n", "in line 3"),
        ("t,x\n1,1\n-2,1\n", "in line 3 of walk.csv is -2"),
        ("t,x\n2,500\n1,1\n", "observation in line 2 of walk.csv"),
        ("t,y\n1,1\n", "unknown column 'x'"),
        ("t,x,x\n1,1,2\n", "2 columns 'x'"),
        ("t,x\n", "no data"),
        ("", "no line that names the columns"),
    ],
)
def test_a_faulty_table_is_refused_by_its_line(cli, data, words):
    assert words in filtered(cli, data).json["message"]
    assert not Path("walk-filtered.h5").exists()


def test_a_smoothed_track_is_saved_drawn_and_exported(cli):
    assert filtered(cli, CLEAN, flags="--smooth").json["smoothed"]
    run = cf.load("walk-smoothed.h5")
    assert run.means[:, 0] == pytest.approx([11 / 16, 21 / 32, 5 / 8], abs=1e-4)
    assert run.plot().lines[0].get_ydata() == pytest.approx(run.means[:, 0])
    assert cli("plot walk-smoothed.h5").status == cli("export walk-smoothed.h5 moments").status == 0
    table = np.genfromtxt("walk-smoothed-moments.csv", delimiter=",", names=True)
    assert table["mean_x"] == pytest.approx(run.means[:, 0])
    assert "exists" in filtered(cli, CLEAN, flags="--smooth").err


def test_snapshots_by_conditions(cli):
    rng = np.random.default_rng(0)
    c = rng.choice([1, 2], 100)
    x = rng.normal(0.5 * c, 2**0.5)
    np.savetxt("cells.csv", np.c_[c, 0 * c + 1, x], delimiter=",", header="c,t,x", comments="")
    Path("cells.toml").write_text(
        PROCESS + '[snapshots]\n[fit]\nfree = ["v"]\nby = ["c"]\nbounds = {v = [-5, inf]}'
    )
    estimate = cli("fit cells.toml cells.csv --json").json["estimates"]["v"]
    assert estimate["value"] == pytest.approx(c @ x / (c @ c), abs=0.01)
    assert f"{estimate['value']:.6g} +- " in cli("info cells-fit.h5").out
    assert cli("plot cells-fit.h5").status == 0


@pytest.mark.slow
def test_the_example_of_reaction_times(cli):
    examples = Path(__file__).parents[2] / "examples"
    report = cli(
        "fit --json", examples / "reaction-times.toml", examples / "reaction-times.csv"
    ).json
    for name, truth in {"v": 1, "B": 1, "t0": 0.3}.items():
        assert (
            abs(report["estimates"][name]["value"] - truth)
            < 2.5 * report["estimates"][name]["error"]
        )
