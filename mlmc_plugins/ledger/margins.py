"""Counts of how near the paths of coupled pairs came to other outcomes.

A *margin* is the distance by which one comparison of a path missed having the other outcome. The
package ``diagnostics`` measures margins, and ``drivers/hidden_bias.py`` judges these counts.
"""

from __future__ import annotations

from typing import NamedTuple

EXTRAPOLATION = 3
"""On all finer levels together, a margin may change by this multiple of its last change. That is
the sum of the geometric series 2^-α + 2^-2α + … for a weak order α of about 0.4."""

SLIDING = "sliding"
"""The subject under which paths that slide along a threshold are counted."""

UNRESOLVED_COUPLING = "coupling"
"""The subject under which paths are counted whose units act on each other too fast for a level."""

STALLING = "stalling"
"""The subject under which paths that rounding holds on an unstable equilibrium are counted."""


class MarginCounts(NamedTuple):
    """The numbers of pairs, by how one margin changed from the coarse path to the fine path."""

    subject: str
    """The comparison, in words for a warning."""
    point: int | None
    """The point whose value the comparison affects, or None for all of them."""
    is_kink: bool
    """Whether the comparison only makes a kink, as in ``max``, and not a jump."""
    closing: int
    """Pairs with one outcome, which would change if the margin were extrapolated."""
    opening: int
    """Pairs of which that would be true with the fine and the coarse path swapped."""
    crossed: int
    """Pairs whose outcome changed, in the direction in which the margin moved."""
    returned: int
    """Pairs whose outcome changed in the other direction."""
    unexplained: float
    """The expected number of fine paths whose outcome the model itself would not have given."""
    changes: int
    """Pairs with one outcome, but two different margins."""
    log_changes: float
    """The sum of the logarithms of those differences."""

    def merged(self, other: MarginCounts) -> MarginCounts:
        return self._replace(
            closing=self.closing + other.closing,
            opening=self.opening + other.opening,
            crossed=self.crossed + other.crossed,
            returned=self.returned + other.returned,
            unexplained=self.unexplained + other.unexplained,
            changes=self.changes + other.changes,
            log_changes=self.log_changes + other.log_changes,
        )
