"""Margins count each coupled pair by what happened between its coarse and its fine path."""

from dataclasses import replace

import numpy as np

from mlmc_plugins.diagnostics.margin import counts_of, empty_margin, floor_margins, sign_margins

TEMPLATE = empty_margin("a comparison")


def upward_counts(coarse, fine, template=TEMPLATE):
    """Return the counts of the margin by which each value fell short of being positive."""
    fine, coarse = (sign_margins(template, np.array(values)) for values in (fine, coarse))
    with np.errstate(invalid="ignore"):  # As in the sampler: unknown distances are infinite.
        return counts_of(fine, coarse)[0]


def test_a_margin_closes_only_if_going_on_would_change_its_outcome():
    counts = upward_counts(coarse=[-1.0, -1.0, -0.5, -1.0], fine=[-0.5, -0.9, -1.0, -1.0])
    assert (counts.closing, counts.opening, counts.changes) == (1, 1, 3)
    assert (counts.crossed, counts.returned) == (0, 0)


def test_pairs_with_different_outcomes_are_counted_by_direction():
    counts = upward_counts(coarse=[-1.0, -1.0, 1.0], fine=[1.0, 2.0, -1.0])
    assert (counts.crossed, counts.returned, counts.closing, counts.changes) == (2, 1, 0, 0)


def test_a_change_that_the_noise_of_a_step_explains_is_not_closing():
    noisy = replace(TEMPLATE, step_noise=0.2**2)
    assert upward_counts(coarse=[-1.0, -1.0], fine=[-0.5, -0.1], template=noisy).closing == 1


def test_floor_has_a_margin_to_the_whole_number_on_each_side():
    up, down = floor_margins(TEMPLATE, np.array([2.25, -0.5]))
    assert (up.outcome.tolist(), up.distance.tolist()) == ([2, -1], [0.75, 0.5])
    assert (down.outcome.tolist(), down.distance.tolist()) == ([-2, 1], [0.25, 0.5])
