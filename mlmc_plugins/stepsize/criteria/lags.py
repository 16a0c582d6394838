"""Lags: a step must be no longer than a lag, so that all the past which it reads is known.

A longer one would be cut at the lag anyway. But then the next level would take the same steps, and
no correction would show their error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.past import lag_name
from mlmc_plugins.equations.delays import moving_delays
from mlmc_plugins.stepsize.criterion import ALL_HALVINGS, LENGTH, Criterion, Limit


@dataclass
class Lags(Criterion):
    name = "a short lag"
    remedy = "if the lag is too short to matter, make it 0"
    longest: float = 1.001
    """A step may last this many lags. It is just above 1, to keep clear of rounding."""

    def limits(self) -> Iterator[Limit]:
        for delay in moving_delays(self.setting.dynamics):
            subject = f"the delay by {lag_name(delay.lag)}"
            yield Limit(self.longest * delay.lag < LENGTH, subject, ALL_HALVINGS)
