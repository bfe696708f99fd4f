"""A file that is not sound gets a clear error, and a write that fails loses nothing."""

import os
import signal
import stat

import h5py
import numpy as np
import pytest

import coordflow as cf


@pytest.fixture
def path(unfinished, tmp_path):
    cf.save(tmp_path / "run.h5", unfinished)
    return tmp_path / "run.h5"


def test_truncated(path):
    whole = path.read_bytes()
    for size in 0, 5, 8, 30, 48, 1000, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"run\.h5 is truncated"):
            cf.load(path)


def test_foreign(path):
    path.write_text("time,mass\n0,1\n")
    with pytest.raises(ValueError, match="not a coordflow file: it is not in HDF5"):
        cf.load(path)
    for attributes in {}, {"format": "netcdf", "version": 1}, {"format": [1, 2]}:
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)
        with pytest.raises(ValueError, match="not a coordflow file: another program"):
            cf.load(path)


def test_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 4
    with pytest.raises(ValueError, match=r"newer format version 4.*upgrade"):
        cf.load(path)


def test_missing(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.h5"):
        cf.load(tmp_path / "absent.h5")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("@kind", "matrix", "unknown kind 'matrix'"),
        ("@version", 0, "format version 0"),
        ("@stop_reason", "bored", "'bored' is not a valid StopReason"),
        ("times", [0.01], r"/times has shape \(1,\), where \(2,\)"),
        ("times", [0.025, 0.01], "times that do not rise"),
        ("times", h5py.SoftLink("/run/pending"), "link in place of 'times'"),
        ("states/1", None, "has 1 members, but count = 2"),
        ("states/0/cores/0", None, "has 1 members, but count = 2"),
        ("states/0/cores/0", np.ones((1, 48, 1)), "core 1 must have shape"),
        ("states/0/cores/0", np.full((1, 48, 1), np.nan), "holds NaN"),
        ("states/0/cores/0", np.ones((1, 48, 1), complex), "not real numbers"),
        ("states/0/cores/1@size", 57, "core 1 must have shape"),
        ("states/0/cores/1@axis", "chebyshev", "unknown axis 'chebyshev'"),
        ("states/0/cores/1@upper", -9.0, "lower < upper"),
        ("states/0/cores/1@lower", "a", "not a valid float"),
        ("states/0/cores/1@periodic", None, "no attribute 'periodic'"),
        ("states/0/gamma", [[1.0, 2], [2, 4]], "singular gamma"),
        ("states/0/shift", np.zeros(3), "/states/0/shift has shape"),
        ("states/0@summand", "__import__('os')", "unknown name"),
        ("history/mass", [1.0], r"/history/mass has shape \(1,\), where \(6,\)"),
        ("history/mass", np.ones((6, 2)), r"/history/mass has shape \(6, 2\)"),
        ("history/mass", np.array([b"=1+1"] * 6), "holds text, not real numbers"),
        ("history/time", ["=1+1"] * 6, "holds text, not real numbers"),
        ("history/shift", np.array([[b"=1+1"] * 2] * 6), "holds text, not real numbers"),
        ("history/reduced", np.full(6, 0.5), "not truth values"),
        ("history/stored_ranks", np.ones((6, 3)), "not integers"),
        ("history/rhs_ranks", np.ones((6, 9), int), "/history/rhs_ranks has shape"),
        ("history@columns", "time /times", "names the path '/times'"),
        ("history@length", -1, "has shape"),
        ("warnings", np.frombuffer(b"one\0tw", np.uint8), "ends in the middle of a text"),
        ("warnings", np.frombuffer(b"\xff\0", np.uint8), "can't decode"),
        ("warnings", [1.0], "holds float64, not text"),
        ("history/mass", None, "has no 'mass'"),
        ("history/ranks", np.ones((6, 2), int), "/history/ranks has shape"),
        ("run@time", 0.3, "not at the last of the times"),
        ("run/pending", [0.5], "do not rise to t_end"),
        ("run/pinned", [2], "pins an axis"),
        ("run/past/0/cores/0@lower", -7.0, "past slope on another grid"),
        ("run/memory/values", np.zeros(99), "/run/memory/values has shape"),
    ],
)
def test_inconsistent(path, place, value, message):
    name, _, attribute = place.partition("@")
    with h5py.File(path, "r+") as file:
        holder, key = (file[name or "/"].attrs, attribute) if attribute else (file, name)
        kept = {} if attribute else dict(file[name].attrs)
        if key in holder:
            del holder[key]
        if value is not None:
            holder[key] = value
            file[name or "/"].attrs.update(kept)
    with pytest.raises(ValueError, match=rf"run\.h5 is damaged or inconsistent: .*{message}"):
        cf.load(path)


def test_no_column_is_read_from_another_file(path, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["time"] = np.arange(6.0)
    with h5py.File(path, "r+") as file:
        file["history/o"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        file["history"].attrs["columns"] = "time o/time"
    with pytest.raises(ValueError, match="names the path 'o/time'"):
        cf.load(path)


def test_a_flipped_bit_never_changes_the_result(mixed_ridge, path, same):
    cf.save(path, mixed_ridge)
    whole, refused = path.read_bytes(), 0
    for position in range(3, len(whole), 23):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        path.write_bytes(damaged)
        try:
            loaded = cf.load(path)
        except ValueError as error:
            assert "run.h5" in str(error)
            refused += 1
        else:
            same(mixed_ridge, loaded)
    assert refused > 50


@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_other(path, mixed_field, monkeypatch, error):
    def fail(*arguments):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        cf.save(path, mixed_field)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_ctrl_c_waits_for_the_write(path, mixed_field, monkeypatch, same):
    monkeypatch.setattr(os, "fsync", lambda file: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            cf.save(path, mixed_field)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    same(mixed_field, cf.load(path))


def test_bad_arguments_leave_the_old_file(path, mixed_field):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="first argument must be a path"):
        cf.save(mixed_field, path)
    with pytest.raises(TypeError, match="got ndarray"):
        cf.save(path, np.zeros(3))
    with np.errstate(over="ignore"):
        overflowed = mixed_field.with_cores([core * 1e308 * 1e308 for core in mixed_field.cores])
    with pytest.raises(ValueError, match="NaN or inf"):
        cf.save(path, overflowed)
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        cf.save(path.parent / "absent" / "a.h5", mixed_field)
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        cf.save(path.parent, mixed_field)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and file modes")
def test_links_modes_and_pipes_survive_a_write(path, mixed_field, same):
    link, pipe = path.with_name("latest.h5"), path.with_name("pipe")
    link.symlink_to(path)
    path.chmod(0o640)
    cf.save(link, mixed_field)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    same(mixed_field, cf.load(path))
    os.mkfifo(pipe)
    with pytest.raises(OSError, match="not an ordinary file"):
        cf.save(pipe, mixed_field)
