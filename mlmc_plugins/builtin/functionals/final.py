"""The functional ``final(expression, horizon)``."""

from dataclasses import dataclass

from mlmc_plugins.builtin.functionals.at_hit import AtHit


@dataclass(frozen=True)
class Final(AtHit):
    """The value at the horizon. It reads the last instant as ``at_hit`` does, but needs no hit."""

    needs = frozenset[str]()
    value_is = "last"
