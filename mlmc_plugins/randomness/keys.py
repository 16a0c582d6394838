"""The one source of randomness.

A draw is a hash of a *key* and of what it is for, as in the splittable generators of Claessen and
Pałka (2013). There is no generator with a state. So a path is a pure function of its key, whatever
else runs beside it, and a fine and a coarse path share a draw just by asking for the same one.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import Array, Expr, const, node, select


class Purpose(enum.IntEnum):
    """What a key's child is for. A path must not use one child for two things.

    The numbers, and how many there are, enter the hash. So any change here changes the samples that
    a seed gives.
    """

    # Children of a path's key.
    START = enum.auto()
    TRANSITION = enum.auto()
    HAZARD = enum.auto()
    SPAN = enum.auto()
    CLONE = enum.auto()
    SURVIVAL = enum.auto()
    # Children of the key of an interval of time.
    MIDDLE = enum.auto()
    EARLY_HALF = enum.auto()
    LATE_HALF = enum.auto()
    CUT = enum.auto()
    AFTER_CUT = enum.auto()
    LEVY_AREA = enum.auto()
    TIME_INTEGRAL = enum.auto()
    BRIDGE_MAXIMUM = enum.auto()
    CROSSING_TIME = enum.auto()
    MAXIMUM_BEFORE_CROSSING = enum.auto()
    LAST_CROSSING = enum.auto()
    # Children of any key.
    TILT = enum.auto()
    MORE = enum.auto()
    # Children of the key of an interval, for the state at a running maximum.
    TIME_OF_MAXIMUM = enum.auto()
    STATE_AT_MAXIMUM = enum.auto()
    # A child of the key of an interval. It is an alias of START, since a further number would
    # change the samples of every seed. No key has both children: only a path's key has a START.
    DELAYED_NOISE = START


@dataclass(frozen=True)
class Key:
    """64 random bits, as a symbolic value in a path program.

    Take only one kind of draw from a key, since different kinds read the same bits. It may have any
    number of children, which are independent of it and of each other.
    """

    bits: Expr

    def numbered(self, number: Expr | float) -> Key:
        """Return a child by its number, for a key whose children all serve the same purpose."""
        index = number if isinstance(number, Expr) else const(number)
        return Key(node("subkey", (self.bits, index)))

    def child(self, purpose: Purpose, serial: Expr | float = 0) -> Key:
        """Return the child for a purpose. ``serial`` tells apart several for the same one."""
        return self.numbered(int(purpose) + len(Purpose) * serial)

    def normals(self, count: int) -> list[Expr]:
        """Return independent standard normal draws, in single precision."""
        pairs = [self, *(self.child(Purpose.MORE, i) for i in range(1, (count + 1) // 2))]
        both = (node(op, [key.bits]) for key in pairs for op in ("first_normal", "second_normal"))
        return list(both)[:count]

    def uniform(self) -> Expr:
        """Return a uniform draw from the open interval (0, 1)."""
        return node("uniform", [self.bits])

    def exponentials(self) -> tuple[Expr, Expr]:
        """Return two quick standard exponential draws, good to 1e-7 and never above 22.2."""
        return node("exponential", [self.bits]), node("second_exponential", [self.bits])

    def precise_exponential(self) -> Expr:
        """Return a standard exponential draw that has seven good digits, however small it is."""
        return node("precise_exponential", [self.bits])

    def exponential_and_uniform(self) -> tuple[Expr, Expr]:
        """Return a ``precise_exponential`` and a uniform draw, for the cost of one hash.

        Each has its law in full, and their leading 32 bits are independent.
        """
        return self.precise_exponential(), node("second_uniform", [self.bits])

    @staticmethod
    def either(condition: Expr, then: Key, otherwise: Key) -> Key:
        return Key(select(condition, then.bits, otherwise.bits))


def root_key(seed: int, *place: int) -> Array:
    """Return the bits of one key, which depend only on the seed and the numbers in ``place``."""
    return (
        np.random.SeedSequence(seed, spawn_key=place).generate_state(1, np.uint64).view(np.float64)
    )


def fresh_keys(count: int, seed: int, *place: int) -> Array:
    """Return the bits of many independent keys.

    They come from a generator, because a seed sequence's own long output repeats in its low bits.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=place)
    return np.random.PCG64(sequence).random_raw(count).view(np.float64)
