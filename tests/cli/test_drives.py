"""Every writer, on a drive that lacks some of the system's calls."""

import errno
import os
from pathlib import Path

import pytest

import coordflow as cf


@pytest.fixture
def refuse(monkeypatch):
    def install(call, number):
        def refused(*arguments, **options):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(os, call, refused)

    return install


@pytest.mark.parametrize(
    ("call", "number"), [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("fsync", errno.EINVAL)]
)
def test_results_are_written_all_the_same(cli, problem, refuse, call, number):
    refuse(call, number)
    assert cli("run drift.toml").status == 0
    assert cf.load("drift.h5").times.tolist() == [0.25, 0.5]
    for command, name, start in (
        ("export drift.h5 moments", "a.csv", b"time,"),
        ("plot drift.h5 --kind ranks", "a.png", b"\x89PNG"),
    ):
        Path(name).write_text("old")
        assert cli(f"{command} -o {name} --overwrite").status == 0
        assert Path(name).read_bytes().startswith(start)
    assert sorted(os.listdir()) == ["a.csv", "a.png", "drift.h5", "drift.toml"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private_without_chmod(cli, refuse):
    Path("a.h5").touch(0o600)
    refuse("chmod", errno.EPERM)
    cf.save("a.h5", cf.RidgeTensor.gaussian([2.0], 1))
    assert cf.load("a.h5").mean() == pytest.approx([2])
    assert Path("a.h5").stat().st_mode & 0o777 == 0o600


def test_data_that_did_not_reach_the_disk_is_still_an_error(cli, refuse):
    cf.save("a.h5", cf.RidgeTensor.gaussian([2.0], 1))
    refuse("fsync", errno.EIO)
    with pytest.raises(OSError, match="The earlier file is unchanged"):
        cf.save("a.h5", cf.RidgeTensor.gaussian([3.0], 1))
    assert cf.load("a.h5").mean() == pytest.approx([2])
