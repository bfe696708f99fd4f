"""Create an HDF5 file without letting HDF5 see a write fail.

After a failed write HDF5 cannot close the file, and the process later dies of a segmentation
fault. It therefore writes through a file object that never raises, and the error comes afterwards.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from coordflow.storage.atomic import PathLike, delaying_signals, replacing


class _Unfailing(io.RawIOBase):
    """A new file that records its first error, and from then on keeps what is written in memory.

    Dropping those bytes would not do: HDF5 reads back structures that have left its cache.
    """

    def __init__(self, file: io.FileIO) -> None:
        self.error: OSError | None = None
        self._file = file
        self._position = self._size = 0
        self._held: list[tuple[int, bytes]] = []

    @contextmanager
    def _recording(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # The traceback would keep a view of HDF5's buffer alive after HDF5 has freed it.
            self.error = self.error or error.with_traceback(None)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, buffer: Any) -> int:
        data, done = memoryview(buffer), 0
        if self.error is None:
            with self._recording():
                self._file.seek(self._position)
                while done < len(data):
                    done += self._file.write(data[done:])
        if self.error is not None:
            self._held.append((self._position, bytes(data)))
        self._size = max(self._size, self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        target, start, found = memoryview(buffer), self._position, b""
        with self._recording():
            self._file.seek(start)
            found = self._file.read(len(target))
        target[:] = found.ljust(len(target), b"\0")
        for offset, data in self._held:
            low, high = max(start, offset), min(start + len(target), offset + len(data))
            if low < high:
                target[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(target)
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._recording():
            self._file.truncate(self._size)
        return self._size

    def close(self) -> None:
        self._held.clear()
        super().close()


_current: ContextVar[_Unfailing | None] = ContextVar("coordflow_file", default=None)


def stop_if_failed() -> None:
    """Raise the error of the file being created, if any, so that little piles up in memory."""
    if (file := _current.get()) is not None and file.error is not None:
        raise file.error


@contextmanager
def creating(path: PathLike) -> Iterator[Any]:
    """A new ``h5py.File``, which replaces `path` if it is written whole."""
    import h5py

    with (
        delaying_signals(),
        replacing(path) as temporary,
        io.FileIO(temporary, "r+") as raw,
        _Unfailing(raw) as unfailing,
    ):
        token = _current.set(unfailing)
        try:
            # HDF5 1.10's layout has checksums on its own structures.
            with h5py.File(unfailing, "w", libver=("v110", "v110")) as file:
                yield file
            stop_if_failed()
        finally:
            _current.reset(token)
