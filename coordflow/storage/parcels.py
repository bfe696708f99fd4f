"""Send objects between processes so that a failure to pickle is told as such.

An executor that meets one itself may hang, or give up its whole pool as if a worker had died.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler
from traceback import format_exception
from typing import Any

Dumps = Callable[[Any], Any]


def explained(error: BaseException) -> str:
    """One line on the error, and then its traceback."""
    first = f"{type(error).__name__}: {error}".splitlines()[0]
    return f"{first}\n{''.join(format_exception(error))}"


def by_name(content: Any) -> Any:
    """Pickle as the standard library's pools do, with functions and classes by their names."""
    return ForkingPickler.dumps(content)


def by_value(content: Any) -> Any:
    """Pickle as loky and Dask do, with the code of lambdas and of what a script defines."""
    from loky.backend.reduction import dumps

    return dumps(content)


def by_name_or_value(content: Any) -> Any:
    """Pickle a result. What reached the worker by name has a name there, and goes back by it."""
    try:
        return by_name(content)
    except Exception:
        return by_value(content)


def pickler_of(executor: Executor) -> Dumps | None:
    """How `executor` pickles a task, if that is known."""
    if isinstance(executor, ProcessPoolExecutor):
        return by_name
    return by_value if type(executor).__module__.split(".")[0] in ("distributed", "loky") else None


class Parcel:
    """Holds `content`, which messages call `label`. With `dumps`, pickling a parcel and unpickling
    it never fail: `open` tells of either. Within one process nothing is pickled.
    """

    def __init__(self, content: Any, label: str, dumps: Dumps | None) -> None:
        self._content, self._label, self._dumps = content, label, dumps
        self._pickled: bytes | None = None
        self._error: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        if self._dumps is None:
            return vars(self)
        state = vars(self) | {"_content": None, "_dumps": None}
        try:
            return state | {"_pickled": bytes(self._dumps(self._content))}
        except (Exception, SystemExit) as error:
            return state | {"_error": f"{self._label} cannot be pickled: {explained(error)}"}

    def open(self) -> tuple[Any, str | None]:
        """The content and None, or None and the reason why it has not arrived."""
        if self._pickled is None:
            return self._content, self._error
        try:
            return pickle.loads(self._pickled), None
        except (Exception, SystemExit) as error:
            return None, f"{self._label} cannot be unpickled: {explained(error)}"
