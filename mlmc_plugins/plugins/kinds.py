"""The four kinds of component, and whether an object has the form of one."""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

from mlmc_plugins.protocols import Coupling, Functional, Smoother, Stepper

Kind: TypeAlias = Literal["stepper", "coupling", "functional", "smoother"]
_Rule: TypeAlias = tuple[str, Callable[[Any], bool]]
"""What a declaration must be, in words and as a test."""


@dataclass(frozen=True)
class Contract:
    hook: str
    protocol: type
    methods: tuple[str, ...]
    declarations: Mapping[str, _Rule]


def _one_of(*words: str) -> _Rule:
    return f"one of {', '.join(map(repr, words))}", lambda value: value in words


def _set_of(*words: str) -> _Rule:
    wording = f"a set drawn from {', '.join(map(repr, words))}"
    return wording, lambda value: isinstance(value, Set) and value <= set(words)


def _or_none(rule: _Rule) -> _Rule:
    return f"{rule[0]} or None", lambda value: value is None or rule[1](value)


_ORDER: _Rule = "a positive number", lambda value: isinstance(value, Real) and float(value) > 0
_DEGREE: _Rule = "a number from 0", lambda value: isinstance(value, Real) and float(value) >= 0
_FLAG: _Rule = "True or False", lambda value: type(value) is bool


def _is_names(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(word, str) for word in value)


CONTRACTS: Mapping[Kind, Contract] = {
    "stepper": Contract(
        "mlmc_steppers",
        Stepper,
        ("step",),
        {
            "calculus": _one_of("ito", "stratonovich"),
            "noise": _one_of("general", "commutative", "additive"),
            "needs": _set_of("area", "time_integral"),
            "strong_order": _ORDER,
            "commutative_order": _or_none(_ORDER),
            "weak_order": _ORDER,
            "noiseless_order": _or_none(_ORDER),
            "stable": _or_none(_FLAG),
            "positive_only": _FLAG,
            "separable": _FLAG,
        },
    ),
    "coupling": Contract(
        "mlmc_couplings",
        Coupling,
        ("couple",),
        {"gives": _set_of("area"), "cancels_area": _FLAG, "traceable": _FLAG},
    ),
    "functional": Contract(
        "mlmc_functionals",
        Functional,
        ("start", "update", "finish"),
        {
            "needs": _set_of("path", "high", "low", "exit", "spells", "at_high", "fixings", "hit"),
            "arguments": ("a tuple of names", _is_names),
            "further_expressions": (
                "a set of names",
                lambda v: isinstance(v, Set) and _is_names((*v,)),
            ),
            "takes_expression": _FLAG,
            "traceable": _FLAG,
            "linear": _FLAG,
            "exact_degree": _or_none(_DEGREE),
        },
    ),
    "smoother": Contract(
        "mlmc_smoothers",
        Smoother,
        ("smooth",),
        {"order": ("a whole number from 0", lambda v: isinstance(v, Integral) and int(v) >= 0)},
    ),
}


def declared(kind: Kind, component: object, attribute: str) -> Any:
    """The component's declaration, or else its protocol's default."""
    return getattr(component, attribute, getattr(CONTRACTS[kind].protocol, attribute))


def flaw(kind: Kind, component: object) -> str | None:
    """What keeps an object from being a component of this kind, worded to follow its name."""
    contract = CONTRACTS[kind]
    if isinstance(component, type):
        return f"is a class; give an instance, {component.__name__}()"
    for method in contract.methods:
        unused = method == "update" and declared(kind, component, "needs") in (
            set(),
            {"hit"},
            (),
            None,
        )
        if not unused and not implements(kind, component, method):
            return f"is not a {kind}: {type(component).__name__} has no method {method}()"
    for attribute, (wording, holds) in contract.declarations.items():
        value = declared(kind, component, attribute)
        if not holds(value):
            return f"declares {attribute} = {value!r}, which must be {wording}"
    return None


def implements(kind: Kind, component: object, method: str) -> bool:
    """Whether it has the method, other than by inheriting the protocol's."""
    inherited = getattr(type(component), method, None) is getattr(CONTRACTS[kind].protocol, method)
    return callable(getattr(component, method, None)) and not inherited
