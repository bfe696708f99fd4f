"""Which files a save may replace."""

import os
import tempfile

import h5py
import pytest

import coordflow as cf

SOLVER = cf.FixedFrameSolver(cf.PDE("-u"), dt=0.1)


def write_hdf5(path, u):
    with h5py.File(path, "w") as file:
        file["measurements"] = [1.0, 2.0]


def write_truncated(path, u):
    cf.save(path, u)
    path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path, u: path.write_text("notes"), "not in HDF5 format"),
        (write_hdf5, "another program wrote"),
        (write_truncated, "truncated"),
    ],
    ids=["text", "hdf5", "truncated"],
)
def test_another_file_is_replaced_only_on_request(tmp_path, u0, same, write, cause):
    write(path := tmp_path / "a.h5", u0)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=rf"a\.h5 .*{cause}.*left as it is"):
        cf.save(path, u0)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["a.h5"])
    cf.save(path, u0, overwrite=True)
    same(cf.load(path), u0)


@pytest.mark.parametrize("version", [1, 2, 99])
def test_its_own_files_are_replaced(tmp_path, u0, mixed_ridge, same, version):
    cf.save(path := tmp_path / "a.h5", mixed_ridge)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = version
    cf.save(path, u0)
    same(cf.load(path), u0)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot replace an open file")
def test_a_temporary_file_is_free(u0, same):
    with tempfile.NamedTemporaryFile() as file:
        cf.save(file.name, u0)
        same(cf.load(file.name), u0)
    with tempfile.NamedTemporaryFile() as file:
        SOLVER.solve(u0, 0.2, trackers=cf.Checkpoint(file.name))
        assert cf.load(file.name).times.tolist() == [0.2]


def test_a_checkpoint_leaves_a_file_that_took_its_place(tmp_path, u0):
    checkpoint = cf.Checkpoint(path := tmp_path / "a.h5")

    def intrude(u, t):
        if t > 0:
            path.write_text("notes")

    assert SOLVER.solve(u0, 0.2, trackers=[intrude, checkpoint]).stop_reason == "finished"
    assert isinstance(checkpoint.error, FileExistsError)
    assert path.read_text() == "notes"
