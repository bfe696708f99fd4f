"""``coordflow plot``: write a picture or a film. No window opens, so it needs no screen."""

from __future__ import annotations

import shutil
import subprocess
import sys
from argparse import Namespace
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
_OF_VALUES = ("overview", "marginal", "slice", "evolution")
# The kinds of picture that each option changes.
_KINDS = {
    "axes": (*_OF_VALUES, "means"),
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


def _film(arguments: Namespace, obj: Any, output: Path, options: dict[str, Any]) -> Report:
    from matplotlib import animation, pyplot

    from coordflow.plotting import animate

    suffix = output.suffix[1:].lower()
    fps: Any = arguments.fps or 5.0
    if suffix in _CODECS and not animation.FFMpegWriter.isAvailable():
        raise ValueError(
            f"a .{suffix} film needs the program ffmpeg, which was not found. "
            "Films in .gif, .apng and .html do without it."
        )
    figure, ax = pyplot.subplots(layout="constrained")
    try:
        film = animate(obj, arguments.kind, ax=ax, fps=fps, **options)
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
    except subprocess.CalledProcessError as error:
        raise CoordflowError(f"ffmpeg could not write {output}: {error.stderr}".strip()) from None
    finally:
        pyplot.close(figure)
    return {"output": str(output), "frames": len(obj.states)}


def plot(arguments: Namespace) -> Report:
    """Write a picture, or a film if the output is named as one."""
    from matplotlib import pyplot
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
    if arguments.kind in (None, "overview"):
        figure: Any = plotting.overview(obj, **options)
    else:
        figure = plotting.plot(obj, arguments.kind.replace("-", "_"), **options).figure
    try:
        with replacing(output) as temporary:
            figure.savefig(temporary, format=suffix, dpi=150)
    finally:
        pyplot.close(figure)
    return {"output": str(output)}
