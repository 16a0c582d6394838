"""What each release made public is still there. Additions are free."""

import pytest
from releases.release_helpers import FOLDER, RELEASES
from releases.surface import surface


@pytest.fixture(params=RELEASES)
def then(request):
    return set((FOLDER / request.param / "surface.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def now():
    return surface()


def requirements(lines):
    return {line for line in lines if line.startswith("required ")}


def test_nothing_is_gone(then, now):
    assert sorted(then - requirements(then) - now) == []


def test_no_call_needs_an_argument_that_it_did_not(then, now):
    released = {line.split()[1] for line in then}
    added = requirements(now) - then
    assert sorted(line for line in added if line.split()[1] in released) == []
