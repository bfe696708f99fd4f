"""Draw a train of pulses, with the ways in which users spell it."""

import math
import re
from dataclasses import dataclass

from benchmarks.everyday.awkward.trains import Train
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.formulas import short

# This many widths from its centre, a Gaussian pulse is below the rounding error.
_REACH = 6


@dataclass(frozen=True)
class Pulses:
    name: str
    train: Train
    #: The signal's mean, roughly.
    duty: float
    text: str
    #: Each spelling in Python: the statements that it needs, and the expression.
    spellings: tuple[tuple[str, str], ...]


def _gaussian(draft: Draft, period: float, count: int, duty: float) -> Pulses:
    if draft.chance(0.5):
        width = short(duty * math.sqrt(math.pi))
        name, text = "sin", f"exp(-(sin(pi*t/{period})/{width})**2)"
        reach = period * math.asin(min(1, _REACH * width)) / math.pi
        windows = ((0.0, reach), (period - reach, period))
    else:
        width = short(duty * period / math.sqrt(math.pi))
        at = short(period * draft.between(0.36, 0.64))
        name, text = "%", f"exp(-((t % {period} - {at})/{width})**2)"
        windows = ((at - _REACH * width, at + _REACH * width),)
    plain = re.sub(r"\b(exp|sin|pi)\b", r"math.\1", text)
    spellings = (("", text), ("", plain))
    return Pulses(f"Gaussian by {name}", Train(period, count, windows, text), duty, text, spellings)


def _square(draft: Draft, period: float, count: int, duty: float) -> Pulses:
    phase, width = f"t % {period}", short(duty * period)
    on = short(period * draft.between(0.1, 0.8))
    off = float(f"{on + width:.10g}")
    level = float(f"{1 - short(1 - math.cos(math.pi * duty)):.12g}")
    rise = period * math.asin(level) / (2 * math.pi)
    both, crest = f"({phase} > {on}) & ({phase} < {off})", f"sin(2*pi*t/{period}) > {level}"
    window, condition, arrays = draft.pick(
        *[((on, off), f"{on} < {phase} < {off}", both)] * 2,
        ((0.0, width), *[f"{phase} < {width}"] * 2),
        ((rise, period / 2 - rise), crest, crest),
    )
    plain = re.sub(r"\b(sin|pi)\b", r"math.\1", condition)
    branch = f"def pulse(t):\n    if {plain}:\n        return 1.0\n    return 0.0\n"
    spellings = (
        ("", f"where({arrays}, 1.0, 0.0)"),
        ("", f"({plain})"),
        ("", f"(1.0 if {plain} else 0.0)"),
        (branch, "pulse(t)"),
    )
    return Pulses("square", Train(period, count, (window,)), duty, f"({condition})", spellings)


def draw_pulses(draft: Draft) -> Pulses:
    """They last for few relaxation times, so that even the first one shows at the end."""
    count = round(draft.scale(3, 40))
    period = float(f"{draft.time * draft.scale(0.5, 4) / count:.2g}")
    return draft.pick(_gaussian, _square)(draft, period, count, draft.scale(1e-3, 0.1))
