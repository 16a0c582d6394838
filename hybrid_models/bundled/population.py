"""Generate the model file of N thermostats.

Each keeps its switch in a variable, so the 2^N modes are never listed.
"""

import math
from collections.abc import Mapping

from hybrid_models.expressions.copies import read_expression
from hybrid_models.expressions.scope import PARAMETER, Scope
from hybrid_models.files.parameters import override_place

NAME = "population"
_DEFAULT_SIZE = 20
_LARGEST_SIZE = 1000

_SHARED = """\
description = "N air conditioners that differ, and the power that they draw together."

# Written out for N = {n}.
[parameters]
spread = 0.2  # the largest relative difference of a unit from the typical one
setpoint = 20
deadband = 0.5
ambient = 32
power = 14
R = 1.5
C = 10
sigma_off = 0.2
sigma_on = 0.22
limit = "{busy:.4g} * power"
"""
_PARAMETERS = """\
C_{i} = "C * (1 {a} * spread)"
power_{i} = "power * (1 {b} * spread)"
lower_{i} = "setpoint - deadband / 2 * (1 {c} * spread)"
upper_{i} = "setpoint + deadband / 2 * (1 {c} * spread)"
"""
_INITIAL = """\
theta_{i} = "setpoint"
on_{i} = 0
"""
_EQUATION = """\
dtheta_{i} = '''(ambient - R * power_{i} * on_{i} - theta_{i}) * (1 / (C_{i} * R)) * dt
    + (sigma_off + (sigma_on - sigma_off) * on_{i}) * dW_{i}'''
"""
_TRANSITIONS = """\
[[transitions]]
when = "on_{i} == 0 & theta_{i} >= upper_{i}"
reset = {{ on_{i} = 1 }}

[[transitions]]
when = "on_{i} == 1 & theta_{i} <= lower_{i}"
reset = {{ on_{i} = 0 }}
"""
_PROPERTIES = """\
[properties]
overload = "P=? [ F<=1 {power} > limit ]"
time_on = "E=? [ integral({running}, 1) ]"
"""


def size(parameters: Mapping[str, object]) -> int:
    """Return the number of units that the parameters ask for."""
    place = override_place("N")
    with place.blamed():
        n = read_expression(parameters.get("N", _DEFAULT_SIZE), Scope((), {}, ()), PARAMETER).value
    if n % 1 or not 1 <= n <= _LARGEST_SIZE:
        raise place.error(f"N must be a whole number from 1 to {_LARGEST_SIZE}, not {n:g}.")
    return int(n)


def text(n: int) -> str:
    """Return the model file for n units."""
    units = range(1, n + 1)
    sections = [
        _SHARED.format(n=n, busy=_typical_peak(n)),
        *(
            _PARAMETERS.format(i=i, a=_offset(i, 2), b=_offset(i, 3), c=_offset(i, 7))
            for i in units
        ),
        "[initial]\n" + "".join(_INITIAL.format(i=i) for i in units),
        "[modes.running]\n" + "".join(_EQUATION.format(i=i) for i in units),
        *(_TRANSITIONS.format(i=i) for i in units),
        _PROPERTIES.format(
            power=" + ".join(f"power_{i} * on_{i}" for i in units),
            running=" + ".join(f"on_{i}" for i in units),
        ),
    ]
    return "\n".join(sections)


def _offset(unit: int, prime: int) -> str:
    """Return a number in [-1, 1], as a term with its sign.

    The fractional parts of the multiples of a prime's square root are spread evenly, and need no
    seed.
    """
    offset = 2 * (unit * math.sqrt(prime) % 1) - 1
    return f"{'-' if offset < 0 else '+'} {abs(offset):.3f}"


def _typical_peak(n: int) -> float:
    """Approximate the median of the first hour's peak load, in units of one typical power.

    It is the default limit, so that the chance of an overload is far from both 0 and 1 at every
    size.
    """
    return min(0.884 * n + 0.3 * math.sqrt(n), n - 0.4)
