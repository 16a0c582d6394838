"""The search of ``solve``, on a straight line whose estimates have no noise."""

from types import SimpleNamespace

import pytest

from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.results.result import Errors
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.evaluations import PointAnswer, Stopped
from mlmc_plugins.studies.inversion import Inversion

BOUND = 3.3
SMOOTH = SimpleNamespace(
    changes_at_whole_numbers=False,
    landmarks=lambda is_thorough: ((), ()),
    is_smooth=lambda low, high, eps: True,
)


def search_of_the_line(is_verified, eps=0.01):
    """The function is f(p) = p. ``is_verified`` says which requests get a trustworthy answer."""

    def estimate(request):
        interval = request.at - 2e-4, request.at + 2e-4
        errors = Errors(0.0, 0.0, 1e-4)
        result = SimpleNamespace(estimate=request.at, rmse=1e-4, interval=interval, errors=errors)
        return PointAnswer(result, is_verified(request))

    goal = Goal(False, eps, None, 0.95, 1e9, relation=">=", bound=BOUND)
    return Inversion(estimate, SMOOTH, goal, Axis(False), (0, 8), lambda value: eps)


@pytest.mark.parametrize(
    ("is_verified", "status"),
    [
        (lambda request: True, "converged"),
        (lambda request: request.at != 7, "converged"),
        (lambda request: request.at != 1, "budget"),
        (lambda request: request.may_stop, "budget"),
    ],
    ids=["none", "one above the crossing", "one below the crossing", "the last pair"],
)
def test_an_unverified_point_counts_if_the_answer_relies_on_it(is_verified, status):
    search = search_of_the_line(is_verified)
    search.run()
    assert search.root.budget.status == status
    assert search.root.budget.value == pytest.approx(BOUND)


def test_a_narrow_bracket_is_not_converged_if_the_scan_was_stopped():
    def stop_at_6(request):
        if request.at == 6:
            raise Stopped
        return True

    search = search_of_the_line(stop_at_6, eps=1)
    with pytest.raises(Stopped):
        search.run()
    budget = search.root.budget
    assert budget.errors.rmse <= budget.eps
    assert (budget.status, budget.interval) == ("budget", (0, 4))
