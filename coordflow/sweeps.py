"""Run one function on many cases in parallel, and keep each result as it arrives."""

from __future__ import annotations

import itertools
import logging
import re
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from coordflow.fields import checks
from coordflow.history import StopReason
from coordflow.solvers import Solution
from coordflow.solvers.trackers import QUIET
from coordflow.storage import load, read_metadata, save
from coordflow.storage.atomic import PathLike, require_writable
from coordflow.storage.files import ForeignFileError
from coordflow.storage.fingerprint import fingerprint
from coordflow.storage.parcels import (
    Dumps,
    Parcel,
    by_name_or_value,
    by_value,
    explained,
    pickler_of,
)

logger = logging.getLogger("coordflow")

#: A result, and the text of an error or None.
Outcome = tuple[Any, str | None]
#: The same, as a worker sends it.
Reply = tuple[Parcel, str | None]
Outcomes = Generator[tuple[int, Outcome], None, None]

_UNFINISHED = (StopReason.RUNNING, StopReason.INTERRUPTED, StopReason.FAILED)


@dataclass(frozen=True, eq=False)
class Case:
    """What became of one case of a sweep."""

    #: The keyword arguments of the call.
    parameters: dict[str, Any]
    #: What the function returned. After a failed solve it is the solution so far, if there is one.
    result: Any = None
    #: None if all went well. Otherwise a line that says what did not, then any traceback.
    error: str | None = None
    #: The file that holds the result, if one does.
    path: Path | None = None
    #: Whether the result was read from an earlier sweep's file.
    reused: bool = False

    @property
    def ok(self) -> bool:
        """Whether the case finished, and was saved if the sweep has a folder."""
        return self.error is None

    def __repr__(self) -> str:
        status = "reused" if self.reused else "finished"
        return f"<Case {_label(self.parameters)}: {(self.error or status).splitlines()[0]}>"


def _label(parameters: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={value if isinstance(value, str) or checks.is_scalar(value) else '...'}"
        for name, value in parameters.items()
    )


def _attempt(function: Callable[..., Any], parameters: dict[str, Any]) -> Outcome:
    token = QUIET.set(True)
    try:
        result = function(**parameters)
    except (Exception, SystemExit) as error:
        partial = getattr(error, "solution", None)
        return partial if isinstance(partial, Solution) else None, explained(error)
    finally:
        QUIET.reset(token)
    if isinstance(result, Solution) and result.stop_reason in _UNFINISHED:
        return result, f"the solve is unfinished ({result.stop_reason})"
    return result, None


class _Task:
    """One call. Errors come back as text, because not every exception survives pickling."""

    def __init__(self, function: Callable[..., Any], case: Case, dumps: Dumps | None) -> None:
        self._call = Parcel((function, case.parameters), "the function or a parameter", dumps)

    def __call__(self) -> Reply:
        call, error = self._call.open()
        result, error = (None, error) if error else _attempt(*call)
        return Parcel(result, "the result", by_name_or_value), error


def _submit(executor: Executor, task: _Task, index: int, done: SimpleQueue[Any]) -> Future[Reply]:
    """Start a task. When it ends, or if it cannot start, `done` gets its index and its future."""
    try:
        future = executor.submit(task)
    except Exception as error:
        future = Future()
        future.set_exception(error)
    future.add_done_callback(lambda finished: done.put((index, finished)))
    return future


def _died(future: Future[Reply]) -> bool:
    error = None if future.cancelled() else future.exception()
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _outcome(future: Future[Reply]) -> Outcome:
    if future.cancelled():
        return None, "the executor cancelled the case"
    if (error := future.exception()) is None:
        parcel, failure = future.result()
        result, loss = parcel.open()
        return result, failure or loss
    if _died(future):
        return None, f"a worker died, perhaps for lack of memory\n{error}"
    return None, explained(error)


def _on_executor(tasks: dict[int, _Task], executor: Executor) -> Outcomes:
    done: SimpleQueue[Any] = SimpleQueue()
    running, suspects = {}, {}
    try:
        for position, (index, task) in enumerate(tasks.items(), 1):
            running[index] = _submit(executor, task, index, done)
            # An executor may work inside submit, and its results should not wait for the last.
            while running and (position == len(tasks) or not done.empty()):
                finished, future = done.get()
                del running[finished]
                if _died(future) and len(tasks) > 1:
                    suspects[finished] = future
                else:
                    yield finished, _outcome(future)
    finally:
        for future in running.values():
            future.cancel()
    # Dask blames every task that was waiting on a worker when it died. Alone, only one will fail.
    for index, future in suspects.items():
        if len(suspects) > 1:
            yield from _on_executor({index: tasks[index]}, executor)
        else:
            yield index, _outcome(future)


def _in_processes(tasks: dict[int, _Task], workers: int | None) -> Outcomes:
    """Each worker is a pool of its own, because a death breaks every case in its pool."""
    import loky

    done: SimpleQueue[Any] = SimpleQueue()
    waiting, limit = deque(tasks), workers or loky.cpu_count()
    idle: list[Any] = []
    busy: dict[int, Any] = {}
    # A solve that got Ctrl-C would return early, and its state could pass for a result. The
    # timeout ends workers whose parent was killed.
    options = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    try:
        while waiting or busy:
            while waiting and len(busy) < limit:
                index = waiting.popleft()
                pool = idle.pop() if idle else loky.ProcessPoolExecutor(1, timeout=60, **options)
                busy[index] = pool
                _submit(pool, tasks[index], index, done)
            index, future = done.get()
            if future.exception() is None:
                idle.append(busy.pop(index))
            else:
                busy.pop(index).shutdown(kill_workers=True)
            yield index, _outcome(future)
    finally:
        for pool in busy.values():
            pool.shutdown(kill_workers=True)
        for pool in idle:
            pool.shutdown()


def _expanded(cases: Any) -> list[dict[str, Any]]:
    if isinstance(cases, Mapping):
        for name, values in cases.items():
            if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
                raise TypeError(f"cases[{name!r}] must list its values, as in [{values!r}]")
        cases = [dict(zip(cases, row)) for row in itertools.product(*cases.values())]
    listed = list(cases) if isinstance(cases, Iterable) else [cases]
    for case in listed:
        if not isinstance(case, Mapping) or not all(isinstance(name, str) for name in case):
            raise TypeError(
                "cases must be a list of dicts of keyword arguments, or one dict of lists, "
                f"but one case is {case!r}"
            )
    return [dict(case) for case in listed]


class _Store:
    """A folder with one file a finished case, named and stamped by its function and arguments."""

    def __init__(self, folder: PathLike, function: Callable[..., Any], cases: list[Case]) -> None:
        try:
            code = fingerprint(function)
            self.keys = [fingerprint((code, sorted(case.parameters.items()))) for case in cases]
        except TypeError as error:
            raise TypeError(f"a rerun could not recognise these cases: {error}") from error
        self.folder = Path(folder).expanduser().absolute()
        self.folder.mkdir(parents=True, exist_ok=True)
        require_writable(self.folder / "case.h5")
        # A damaged file may no longer show whose it is, but its name does.
        self._damaged: set[Path] = set()

    def _path(self, index: int, case: Case) -> Path:
        label = _label(dict(sorted(case.parameters.items())))
        name = re.sub(r"[^A-Za-z0-9=.+-]+", "_", label)[:80]
        return self.folder / f"{name or 'case'}_{self.keys[index][:16]}.h5"

    def recall(self, index: int, case: Case) -> Case:
        """The case with its earlier result, if there is a sound one."""
        path = self._path(index, case)
        try:
            if read_metadata(path).get("case") == self.keys[index]:
                return Case(case.parameters, load(path), None, path, reused=True)
            logger.warning("%s holds another case; running this one again", path)
        except FileNotFoundError:
            pass
        except (OSError, ValueError) as error:
            logger.warning("%s; running its case again", error)
            if not isinstance(error, OSError | ForeignFileError):
                self._damaged.add(path)
        return case

    def keep(self, index: int, case: Case) -> Case:
        """The case with its file, or with the reason why it has none."""
        path = self._path(index, case)
        metadata = {"case": self.keys[index], "parameters": _label(case.parameters)}
        try:
            save(path, case.result, metadata=metadata, overwrite=path in self._damaged)
        except Exception as error:
            return replace(case, error=f"the result was not saved: {error}")
        return replace(case, path=path)


def _executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):
        # Left to itself, Dask would share one result among tasks that pickle alike.
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(f"executor must be an Executor or a Dask Client, got {executor!r}")
    return executor


def sweep(
    function: Callable[..., Any],
    cases: Iterable[Mapping[str, Any]] | Mapping[str, Iterable[Any]],
    folder: PathLike | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = False,
) -> list[Case]:
    """Call ``function(**parameters)`` for each of `cases`, and return a `Case` for each, in order.

    `cases` is a list of dicts, or one dict of lists for every combination. They run on `executor`,
    which is any ``concurrent.futures`` executor or a Dask client, or else in `workers` local
    processes (one a core). A case that fails is logged and returned with its `error`, and the
    others go on. Ctrl-C returns what has finished. Solves within a case show no bar unasked.

    With `folder`, each result must be something that `save` takes. It is written there at once,
    and a rerun of the same function on the same parameters reads it instead.
    """
    from tqdm import tqdm

    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}")
    if executor is not None and workers is not None:
        raise ValueError("workers is for the default local processes: give it or executor")
    executor = None if executor is None else _executor(executor)
    workers = None if workers is None else checks.count(workers, "workers")
    results = [Case(p, error="the sweep was interrupted") for p in _expanded(cases)]
    store = None if folder is None else _Store(folder, function, results)
    if store is not None:
        results = [store.recall(index, case) for index, case in enumerate(results)]
    dumps = by_value if executor is None else pickler_of(executor)
    tasks = {i: _Task(function, case, dumps) for i, case in enumerate(results) if not case.ok}
    outcomes = _in_processes(tasks, workers) if executor is None else _on_executor(tasks, executor)
    bar = tqdm(total=len(tasks), unit="case", disable=None if progress else True)
    try:
        with bar, closing(outcomes):
            for index, outcome in outcomes:
                case = results[index] = Case(results[index].parameters, *outcome)
                if case.ok and store is not None:
                    case = results[index] = store.keep(index, case)
                if not case.ok:
                    logger.warning("%r", case)
                bar.update()
    except KeyboardInterrupt:
        logger.warning("interrupted; returning the cases that have finished")
    return results
