"""Write a file so that it is either whole or as it was before."""

from __future__ import annotations

import errno
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


def as_path(path: PathLike) -> Path:
    """`path`, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"the first argument must be a path, got {type(path).__name__}")
    return Path(path).expanduser()


def holds_data(path: Path) -> bool:
    """Whether replacing `path` could lose anything. Temporary files start out empty."""
    return path.is_file() and path.stat().st_size > 0


def require_writable(path: PathLike) -> Path:
    """The file that writing to `path` would make or replace. A symbolic link is followed."""
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not an ordinary file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    if not all(os.access(p, os.W_OK) for p in (target.parent, target) if p.exists()):
        raise PermissionError(f"cannot write {path}: it or its folder is read-only")
    return target


@contextmanager
def delaying_signals() -> Iterator[None]:
    """Hold Ctrl-C and every other signal that has a Python handler back until the block ends.

    What a handler raises inside h5py is lost in a finaliser, or fails one of HDF5's writes.
    """
    received: dict[int, Any] = {}

    def deliver(number: int, handler: Any) -> None:
        if number in received:
            handler(number, received.pop(number))

    # A stack runs every callback even if one raises. All handlers are back before any is called.
    with ExitStack() as deliveries, ExitStack() as restorations:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    deliveries.callback(deliver, number, handler)
                    restorations.callback(signal.signal, number, handler)
                    signal.signal(number, received.__setitem__)
        yield


def _flush(path: Path) -> None:
    """Without this, a power cut could leave the new name on data that never reached the disk."""
    with open(path, "r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            # Some network drives cannot do it. Any other error means that data is missing.
            if error.errno not in _UNSUPPORTED:
                raise


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """An empty file beside `path`. What is written there replaces `path` if no error occurs."""
    target = require_writable(path)
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        # A private file stays private, even where its mode cannot be copied.
        mode = target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666
        temporary.touch(mode, exist_ok=False)
        yield temporary
        _flush(temporary)
        # There may be no earlier file, and some network drives refuse chmod.
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        kept = ". The earlier file is unchanged" if target.exists() else ""
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}{kept}") from None
    finally:
        temporary.unlink(missing_ok=True)
