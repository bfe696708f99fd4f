"""Write a file so that it is either whole or as it was before."""

from __future__ import annotations

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """`path`, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"the first argument must be a path, got {type(path).__name__}")
    return Path(path).expanduser()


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
def delaying_ctrl_c() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. In h5py it often hits a finaliser, and is lost."""
    handler, received = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`. What is written there replaces `path` if no error occurs."""
    target = require_writable(path)
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        yield temporary
        # Without this, a power cut could leave the new name on data that never reached the disk.
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
