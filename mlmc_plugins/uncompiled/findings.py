"""Turns the shapes that the scans found into the features that step control must resolve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mlmc_plugins.ledger import Feature
from mlmc_plugins.uncompiled.axes import Axis
from mlmc_plugins.uncompiled.shapes import Shape, Shapes

_NARROWEST_SHARE = 1e-12
"""No step can resolve a pulse that is narrower than this share of its place or of the range."""


@dataclass
class Findings:
    """The result of a search."""

    features: set[Feature] = field(default_factory=set)
    has_jumping_noise: bool = False
    """Whether the noise carries paths across a jump in a noise coefficient."""
    narrowest: tuple[float, str] = (math.inf, "")
    """The width of the narrowest feature as a share of its axis, and a clause that describes it."""
    unresolved: str | None = None
    """A clause that describes something which no list of features can cover."""

    def add(
        self,
        shapes: Shapes,
        moving: list[Shape],
        axis: Axis,
        variable: str,
        mode: int,
        describe: Callable[[Shape], str],
    ) -> None:
        """Add the shapes on one line. The places of the ``moving`` ones depend on the state."""
        self.has_jumping_noise |= shapes.has_jumping_noise
        self.features |= {Feature(variable, mode, jump, jump, 0.0) for jump in shapes.jumps}
        for pulse in shapes.pulses:
            # One that moves, or lies at the edge of the visited range, is a pole that paths avoid.
            is_met = axis.low < pulse.place < axis.high and pulse not in moving
            if is_met and pulse.width < _least_width(pulse, axis):
                self.unresolved = f"{describe(pulse)}, which no step can resolve"
        for shape in (*shapes.to_resolve, *moving):
            moves = shape in moving
            if not (moves and shape.width < _least_width(shape, axis)):
                self.features.add(_feature(shape, moves, axis, variable, mode))
        for shape in (*shapes.pulses, *shapes.to_resolve):
            share = shape.width / axis.span
            if axis.is_visited(np.array(shape.place)) and share < self.narrowest[0]:
                self.narrowest = share, describe(shape)


def _feature(shape: Shape, moves: bool, axis: Axis, variable: str, mode: int) -> Feature:
    """Return the limit on steps near a shape, or along the whole axis if the shape moves.

    The width is rounded to a power of √2, and the place to half of that. So the shapes that several
    lines found at about the same place become one feature.
    """
    width = 2.0 ** (round(2 * math.log2(max(shape.width, _least_width(shape, axis)))) / 2)
    place = width * round(2 * shape.place / width) / 2
    low, high = (axis.least, axis.most) if moves else (place - width, place + width)
    return Feature(variable, mode, low, high, width if axis.is_noisy else width / 2)


def _least_width(shape: Shape, axis: Axis) -> float:
    return _NARROWEST_SHARE * max(abs(shape.place), axis.span)
