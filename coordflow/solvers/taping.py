"""Keep a long step, so that an adjoint can go back through it."""

from __future__ import annotations

from collections.abc import Callable

from coordflow.adapt.frame import motion
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage
from coordflow.integrate.path import Iterate, Task
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.ridge.frame import Frame
from coordflow.run.forms import RunForms
from coordflow.run.tape import Taped


def taped(
    equation: RunForms,
    task: Task,
    found: Iterate,
    discretised: Callable[[list[Stage]], Discretised],
    shears: bool,
    driven: bool,
) -> Taped:
    """The step that is about to be taken from the equation's state, in a frame that may shear."""
    time, volume, slack = equation.state.time, equation.state.volume, equation.schedule.slack
    span, still = found.share * task.span, len(task.stages) == 1
    fixed = (
        task.stages[0].form if still else None if equation.schedule.signals else equation.form(time)
    )

    def stage(share: float) -> Stage:
        form = fixed or equation.given(time + slack + share * (span - 2 * slack))
        if task.moving and task.method:
            return motion.between(task.stages, task.method, task.span, shears, form, share)
        return Stage(form, task.stages[0].frame)

    def frame(share: float) -> Frame:
        return equation.moved(time + share * span) @ stage(share).frame

    def state(share: float) -> Cores:
        return train.scale(found.cores_of(found.path.at(share), share), volume)

    return Taped(
        time, span, task.grid, stage, frame, state, discretised, still, driven, found.spreads
    )
