"""The bound on what is left of the start, for stages whose true errors are known."""

from types import SimpleNamespace

import pytest

from mlmc_plugins.drivers.error_terms.start import terms
from mlmc_plugins.ledger import StageValue


def term_for(values, error):
    *earlier, last = values
    goal = SimpleNamespace(
        earlier_stages=[StageValue(v, error) for v in earlier], error_of_cycles=0
    )
    (term,) = terms(
        SimpleNamespace(goal=goal, eps=1, best_sum=SimpleNamespace(value=last, rmse=error))
    )
    return term


@pytest.mark.parametrize("power", [0.5, 1, 2])
@pytest.mark.parametrize("first", [10, 100, 1e4])
def test_it_covers_an_error_that_falls_as_a_power_of_the_length(power, first):
    errors = [first / 4 ** (power * stage) for stage in range(3)]
    assert errors[-1] <= term_for(errors, error=1).bound <= errors[-1] + 1


@pytest.mark.parametrize("values", [[0], [0, 10], [1, 4, 16], [0, 10, 20]])
def test_too_few_stages_or_differences_that_do_not_shrink_give_no_bound(values):
    assert not term_for(values, error=1).is_verified
