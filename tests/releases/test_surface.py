"""What the first release made public is still there. Additions are free."""

import pytest
from releases.release_helpers import RELEASE
from releases.surface import surface

THEN = set((RELEASE / "surface.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def now():
    return surface()


def requirements(lines):
    return {line for line in lines if line.startswith("required ")}


def test_nothing_is_gone(now):
    assert sorted(THEN - requirements(THEN) - now) == []


def test_no_call_needs_an_argument_that_it_did_not(now):
    released = {line.split()[1] for line in THEN}
    added = requirements(now) - THEN
    assert sorted(line for line in added if line.split()[1] in released) == []
