"""Python functions that no tracing can read, as compiled or interpolating ones are."""

import functools

import numpy as np


def opaque(function):
    @functools.wraps(function)
    def black_box(*arguments, **named):
        for value in (*arguments, *named.values()):
            np.isfinite(value)
        return function(*arguments, **named)

    return black_box
