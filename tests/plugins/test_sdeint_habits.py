"""What a user of sdeint would write without reading the manual."""

import numpy as np
import pytest
import sdeint

from hybrid_models import ModelError, from_sdeint
from mlmc_plugins import UsageError, check

SMALL = {"method": "fixed", "steps": 4, "samples": 200, "seed": 1, "workers": 1}
COLUMNS = [lambda y, t: np.array([1.0, 0.0]), lambda y, t: np.array([0.5, y[0]])]


@pytest.mark.parametrize(
    "name", ["itoint", "stratint", "itoEuler", "itoSRI2", "stratHeun", "stratSRS2"]
)
def test_an_integrator_itself_is_the_stepper_of_its_name(name):
    given, named = (
        check("gbm", "E=? [ final(S, 1) ]", stepper=stepper, **SMALL)
        for stepper in (getattr(sdeint, name), f"sdeint.{name}")
    )
    assert (given.estimate, given.components) == (named.estimate, named.components)
    assert given.settings == named.settings


@pytest.mark.parametrize(
    ("function", "advice"),
    [(sdeint.stratKP2iS, "two-step method"), (lambda f, G, y0, tspan, dW: y0, "sdeint_stepper")],
)
def test_other_functions_are_told_what_to_do(function, advice):
    with pytest.raises(UsageError, match=advice):
        check("gbm", "digital", stepper=function, **SMALL)


def estimate(G):
    model = from_sdeint(lambda y, t: -y, G, [1.0, 0.0])
    return check(model, "E=? [ final(y0 * y1, 1) ]", **SMALL).estimate


@pytest.mark.parametrize("container", [np.array, iter])
def test_the_columns_of_G_may_come_in_any_container(container):
    assert estimate(container(COLUMNS)) == estimate(COLUMNS)


@pytest.mark.parametrize("G", [np.array([COLUMNS, COLUMNS]), np.array(1.0), set(COLUMNS), ""])
def test_what_is_not_a_row_of_functions_is_refused(G):
    with pytest.raises(ModelError, match="a list or array of one for each column"):
        estimate(G)
