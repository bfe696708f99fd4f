"""``coordflow plot``: write a picture or a film. No window opens, so it needs no screen."""

from __future__ import annotations

import shutil
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from coordflow.cli.commands import output_for, view_of
from coordflow.cli.reports import Report
from coordflow.cli.suggestions import unknown
from coordflow.errors import CoordflowError
from coordflow.solvers import Solution
from coordflow.storage import load
from coordflow.storage.atomic import replacing

_CODECS = {"mp4": "h264", "mov": "h264", "mkv": "h264", "avi": "h264", "webm": "vp9"}
_FILMS = ("gif", "apng", "html", *_CODECS)
# Frames a second. Pillow cannot hold a frame for much more than a minute, browsers slow down a
# GIF that is faster than this and draw 60 times a second, and videos count in milliseconds.
_SLOWEST = 0.02
_FASTEST = {"gif": 50, "apng": 60, "html": 60, **dict.fromkeys(_CODECS, 1000)}
# A frame lasts a whole multiple of this many milliseconds.
_TICKS = {"gif": 10, "apng": 1, "html": 1}
_OF_VALUES = ("overview", "marginal", "slice", "evolution")
# The kinds of picture that each option changes.
_KINDS = {
    "axes": (*_OF_VALUES, "means", "current"),
    "time": ("overview", "marginal", "slice", "singular-values"),
    "frame": _OF_VALUES,
    "log": _OF_VALUES,
}


def _options(arguments: Namespace, obj: Any) -> dict[str, Any]:
    for flag, kinds in _KINDS.items():
        given = getattr(arguments, flag)
        if given is not None and given is not False and arguments.kind not in (None, *kinds):
            raise ValueError(f"--{flag} goes with --kind {', '.join(kinds)}; not {arguments.kind}")
    frame = {"coordinates": "frame"} if arguments.frame else {}
    return view_of(arguments, obj) | frame | ({"log": True} if arguments.log else {})


def _why_still(arguments: Namespace, obj: Any) -> str | None:
    """Why there is no film of this, if there is none."""
    if not isinstance(obj, Solution):
        return f"{arguments.file} has no times"
    if len(obj.states) < 2:
        return f"{arguments.file} has one saved state (`coordflow run --save-every` keeps more)"
    if arguments.time is not None:
        return "--time picks one state"
    if arguments.kind not in (None, "marginal", "slice"):
        return f"a film shows a marginal or a slice, not --kind {arguments.kind}"
    return None


def _rate(fps: float, suffix: str) -> float:
    """What to tell the writer, for the speed nearest to `fps` that the format can hold."""
    if not _SLOWEST <= fps <= _FASTEST[suffix]:
        raise ValueError(
            f"--fps {fps:g}: a .{suffix} film plays at {_SLOWEST:g} to {_FASTEST[suffix]} "
            "frames a second"
        )
    if (tick := _TICKS.get(suffix)) is None:
        return fps
    duration = tick * round(1000 / fps / tick)
    if abs(duration * fps / 1000 - 1) > 0.02:
        print(
            f"coordflow: the film plays at {1000 / duration:.3g} frames a second, the nearest to "
            f"{fps:g} that a .{suffix} can hold",
            file=sys.stderr,
        )
    # The writers round the duration down, so roundoff must not take it below a whole number.
    return 1000 / (duration + 1e-6)


@contextmanager
def _drawing(figure: Any, output: Path) -> Iterator[None]:
    """Close the figure afterwards, and report the failure of a program that matplotlib runs."""
    from matplotlib import pyplot
    from matplotlib.backends.backend_pgf import LatexError

    try:
        yield
    except subprocess.CalledProcessError as error:
        program = Path(error.cmd[0]).stem
        message = f"{program} could not write {output}: {error.stderr or ''}"
        raise CoordflowError(message.strip()) from None
    except CoordflowError:
        raise
    except (LatexError, RuntimeError) as error:
        raise CoordflowError(f"matplotlib could not write {output}: {error}") from None
    finally:
        pyplot.close(figure)


def _film(arguments: Namespace, obj: Any, output: Path, options: dict[str, Any]) -> Report:
    from matplotlib import animation, pyplot

    from coordflow.plotting import animate

    suffix = output.suffix[1:].lower()
    fps: Any = _rate(arguments.fps or 5.0, suffix)
    if suffix in _CODECS and not animation.FFMpegWriter.isAvailable():
        raise ValueError(
            f"a .{suffix} film needs the program ffmpeg, which was not found. "
            "Films in .gif, .apng and .html do without it."
        )
    figure, ax = pyplot.subplots(layout="constrained")
    with _drawing(figure, output):
        film = animate(obj, arguments.kind, ax=ax, fps=fps, **options)
        # A writer that gets no frame hides the reason behind an error of its own.
        figure.draw_without_rendering()
        # The writers tell the format by the name, which a temporary file's does not show.
        with TemporaryDirectory() as folder, replacing(output) as temporary:
            path = Path(folder, f"film.{suffix}")
            if suffix == "html":
                film.save(path, animation.HTMLWriter(fps, embed_frames=True, embed_limit=2**12))
            elif suffix in _CODECS:
                film.save(
                    path, "ffmpeg", fps, codec=_CODECS[suffix], extra_args=["-pix_fmt", "yuv420p"]
                )
            else:
                film.save(path, "pillow", fps)
            shutil.copyfile(path, temporary)
    return {"output": str(output), "frames": len(obj.states)}


def plot(arguments: Namespace) -> Report:
    """Write a picture, or a film if the output is named as one."""
    from matplotlib import pyplot, rcParams
    from matplotlib.backend_bases import FigureCanvasBase

    from coordflow import plotting

    obj = load(arguments.file)
    output, options = output_for(arguments, ".png"), _options(arguments, obj)
    stills, suffix = FigureCanvasBase.get_supported_filetypes(), output.suffix[1:].lower()
    pyplot.switch_backend("agg")
    if suffix in _FILMS:
        if (reason := _why_still(arguments, obj)) is None:
            return _film(arguments, obj, output, options)
        if suffix not in stills:
            raise ValueError(f"cannot make the film {output}: {reason}")
        print(f"coordflow: {output} is a still picture: {reason}", file=sys.stderr)
    elif suffix not in stills:
        formats = sorted({*stills, *_FILMS})
        raise ValueError(f"{output}: {unknown('picture format', suffix, formats)}")
    elif arguments.fps:
        raise ValueError(f"--fps goes with a film, whose name ends in .{', .'.join(_FILMS)}")
    elif suffix == "pgf" and not shutil.which(rcParams["pgf.texsystem"]):
        raise ValueError(
            f"a .pgf picture needs the TeX program {rcParams['pgf.texsystem']}, which was not "
            "found. Pictures in .pdf, .svg and .png do without it."
        )
    if arguments.kind in (None, "overview"):
        figure: Any = plotting.overview(obj, **options)
    else:
        figure = plotting.plot(obj, arguments.kind.replace("-", "_"), **options).figure
    with _drawing(figure, output), replacing(output) as temporary:
        figure.savefig(temporary, format=suffix, dpi=150)
    return {"output": str(output)}
