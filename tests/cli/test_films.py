"""``coordflow plot`` over time: films, marginals and means."""

import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageSequence

import coordflow as cf


@pytest.fixture(scope="module")
def moving():
    start = cf.RidgeTensor.gaussian([0, 0], 0.1)
    return cf.solve(cf.FokkerPlanck([4, 0], 0.01), start, 1, tol=1e-3, save_every=0.5)


@pytest.fixture(autouse=True)
def _saved(cli, moving):
    cf.save("a.h5", moving)


@pytest.mark.parametrize("name", ["a.gif", pytest.param("a.APNG", marks=pytest.mark.slow)])
def test_a_film_shows_the_peak_moving_evenly(cli, name):
    assert cli(f"plot a.h5 --axes x1 --fps 10 -o {name} --json").json["frames"] == 3
    peaks = []
    with Image.open(name) as film:
        assert film.info["duration"] == 100
        for frame in ImageSequence.Iterator(film):
            red, _, blue = np.asarray(frame.convert("RGB"), int).transpose(2, 0, 1)
            peaks.append(np.nonzero(blue - red > 80)[1][0])
    assert len(peaks) == 3
    assert peaks[1] - peaks[0] > 100
    assert peaks[2] - peaks[1] == pytest.approx(peaks[1] - peaks[0], abs=6)


@pytest.mark.slow
def test_a_page_holds_its_frames(cli):
    assert cli("plot a.h5 --log -o a.html").status == 0
    assert Path("a.html").read_text().count("data:image/png") == 3
    assert sorted(path.name for path in Path().iterdir()) == ["a.h5", "a.html"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffprobe"), reason="needs ffmpeg")
@pytest.mark.parametrize("suffix", ["mp4", "mov", "mkv", "avi", "webm"])
def test_a_video(cli, suffix):
    assert cli(f"plot a.h5 -o a.{suffix}").status == 0
    count = "ffprobe -count_frames -show_entries stream=nb_read_frames -of csv=p=0"
    assert subprocess.check_output([*count.split(), f"a.{suffix}"]).strip(b",\r\n") == b"3"


def test_a_video_without_ffmpeg(cli):
    with matplotlib.rc_context({"animation.ffmpeg_path": "absent-program"}):
        status, _, err = cli("plot a.h5 -o a.mp4")
    assert (status, Path("a.mp4").exists()) == (2, False)
    assert "needs the program ffmpeg" in err


@pytest.mark.parametrize(
    ("name", "fps"),
    [("a.gif", 0.001), ("a.gif", 200), ("a.apng", 0.001), ("a.html", 5000), ("a.mp4", 1e9)],
)
def test_a_speed_that_the_format_cannot_hold(cli, name, fps):
    status, _, err = cli(f"plot a.h5 --fps {fps} -o {name}")
    assert (status, Path(name).exists()) == (2, False)
    assert f"--fps {fps:g}: a {name[1:]} film plays at 0.02 to" in err


@pytest.mark.parametrize(
    ("name", "fps", "duration", "said"),
    [
        ("a.gif", 0.02, 50_000, ""),
        ("a.gif", 50, 20, ""),
        ("a.gif", 15, 70, "plays at 14.3 frames a second"),
        ("a.apng", 15, 67, ""),
    ],
)
def test_a_film_takes_the_nearest_speed(cli, name, fps, duration, said):
    err = cli(f"plot a.h5 --axes x1 --fps {fps} -o {name}").err
    assert said in err if said else not err
    with Image.open(name) as film:
        assert film.info["duration"] == pytest.approx(duration)


@pytest.mark.parametrize(
    ("name", "settings", "status", "message"),
    [
        ("a.pgf", {"pgf.texsystem": "xelatex"}, 2, "needs the TeX program xelatex"),
        ("a.png", {"text.usetex": True}, 1, "latex could not be found"),
        ("a.gif", {"text.usetex": True}, 1, "latex could not be found"),
    ],
)
def test_a_picture_without_tex(cli, monkeypatch, tmp_path, name, settings, status, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    with matplotlib.rc_context(settings):
        outcome = cli(f"plot a.h5 -o {name}")
    assert outcome.status == status
    assert message in outcome.err
    assert [path.name for path in Path().iterdir()] == ["a.h5"]


def test_one_state_is_not_silently_a_film(cli, moving):
    cf.save("b.h5", moving.final)
    assert "b.h5 has no times" in cli("plot b.h5 --kind ranks -o b.gif").err


@pytest.mark.parametrize(
    ("options", "label"),
    [("evolution --log", "where above the noise"), ("means", "standard deviation")],
)
@pytest.mark.slow
def test_pictures_over_time(cli, options, label):
    assert cli(f"plot a.h5 --axes x2 -o a.svg --kind {options}").status == 0
    picture = Path("a.svg").read_text(encoding="utf-8")
    assert label in picture
    assert "x_{2}" in picture
    assert "x_{1}" not in picture
