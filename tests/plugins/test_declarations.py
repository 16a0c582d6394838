"""Declarations that are misspelt, or that the component does not live up to."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

from mlmc_plugins import UsageError, check, hookimpl
from mlmc_plugins.builtin.couplings.brownian import Brownian
from mlmc_plugins.builtin.functionals.integral import Integral
from mlmc_plugins.builtin.smoothers.cubic import Cubic
from mlmc_plugins.builtin.steppers.euler import Euler
from mlmc_plugins.plugins.registry import Registry

BASES = {"stepper": Euler, "coupling": Brownian, "functional": Integral, "smoother": Cubic}


def select(kind, **attributes):
    component = type("Variant", (BASES[kind],), attributes)()
    return Registry(third_party=False).select(kind, component)


@pytest.mark.parametrize(
    ("kind", "name", "value", "meant"),
    [
        ("stepper", "strong_oder", 1, "strong_order"),
        ("stepper", "calculas", "stratonovich", "calculus"),
        ("stepper", "weakOrder", 2.0, "weak_order"),
        ("stepper", "nosie", "additive", "noise"),
        ("stepper", "stabel", True, "stable"),
        ("coupling", "tracable", False, "traceable"),
        ("coupling", "first_levle", lambda self, source: [], "first_level"),
        ("functional", "need", ["path", "high"], "needs"),
        ("smoother", "ordre", 4, "order"),
    ],
)
def test_a_misspelt_declaration_is_refused(kind, name, value, meant):
    with pytest.raises(UsageError, match=f"attribute {name}, .* did you mean {meant}"):
        select(kind, **{name: value})


def test_a_misspelling_in_a_field_or_an_instance_is_refused():
    @dataclass(frozen=True)
    class WithField(Euler):
        strong_oder: float = 1.0

    for stepper in (WithField(), SimpleNamespace(step=abs, strong_oder=1)):
        with pytest.raises(UsageError, match="did you mean strong_order"):
            Registry(third_party=False).select("stepper", stepper)


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("stepper", {"table": np.eye(2)}),
        ("stepper", {"table": (0.5, 0.5)}),
        ("stepper", {"order": 2}),
        ("stepper", {"_strong_oder": 1}),
        ("stepper", {"weak_order": 1, "weak_order_2": 2}),
        ("functional", {"nonlinear": True}),
        ("smoother", {"border": 1, "smooth": lambda self, u: u < self.border}),
    ],
)
def test_a_components_own_attributes_are_left_alone(kind, attributes):
    component = select(kind, **attributes).component
    assert all(hasattr(component, name) for name in attributes)


class BranchingIntegral(Integral):
    def update(self, state, segment):
        return super().update(state, segment) if np.asarray(state, float).size else state


class BranchingBrownian(Brownian):
    def couple(self, source):
        coupled = super().couple(source)
        assert np.asarray(coupled.coarse[0].dW, float).size
        return coupled


@pytest.mark.parametrize("kind", ["functional", "coupling"])
def test_a_failed_trace_gives_one_warning_and_the_right_answer(kind):
    functional = BranchingIntegral() if kind == "functional" else Integral()
    plugin = SimpleNamespace(mlmc_functionals=hookimpl(lambda: {"area": functional}))
    coupling = BranchingBrownian() if kind == "coupling" else None
    options = {"eps": 0.5, "seed": 1, "workers": 1, "parameters": {"r": 0}}
    found = check("gbm", "E=? [ area(S, 1) ]", plugins=[plugin], coupling=coupling, **options)
    (warning,) = found.warnings
    assert warning.startswith(f"the {kind} ")
    assert "declares that it is traceable, but cannot run on symbols" in warning
    assert abs(found.estimate - 100) < 4 * found.rmse
