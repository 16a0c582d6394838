"""The four kinds of component, and the check that an object has the form of one.

``CONTRACTS`` repeats what ``protocols.py`` documents, in a form that can be checked at run time. A
new declaration goes in both.
"""

import functools
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeAlias

from mlmc_plugins.protocols import Coupling, Functional, Smoother, Stepper

Kind: TypeAlias = Literal["stepper", "coupling", "functional", "smoother"]


class Rule(NamedTuple):
    """What the value of a declaration must be, in words for a message and as a test."""

    wording: str
    holds: Callable[[Any], bool]


@dataclass(frozen=True)
class Contract:
    """The hook that offers one kind of component, and what such a component must have."""

    hook: str
    protocol: type
    methods: tuple[str, ...]
    """The methods that are required."""
    declarations: Mapping[str, Rule]


def _one_of(*words: str) -> Rule:
    return Rule(f"one of {', '.join(map(repr, words))}", lambda value: value in words)


def _set_of(*words: str) -> Rule:
    wording = f"a set drawn from {', '.join(map(repr, words))}"
    return Rule(wording, lambda value: isinstance(value, Set) and value <= set(words))


def _or_none(rule: Rule) -> Rule:
    return Rule(f"{rule.wording} or None", lambda value: value is None or rule.holds(value))


def _collection_of(wording: str, collection: type, item: type) -> Rule:
    def holds(value: Any) -> bool:
        is_collection: bool = isinstance(value, collection)
        return is_collection and all(isinstance(each, item) for each in value)

    return Rule(wording, holds)


_POSITIVE = Rule("a positive number", lambda value: isinstance(value, Real) and float(value) > 0)
_FROM_ZERO = Rule("a number from 0", lambda value: isinstance(value, Real) and float(value) >= 0)
_WHOLE = Rule("a whole number from 0", lambda v: isinstance(v, Integral) and int(v) >= 0)
_FLAG = Rule("True or False", lambda value: type(value) is bool)

_NEEDS_OF_A_WINDOW = ("path", "high", "low", "above_chord", "onsets")
"""What the host can show a functional over a part of a path."""

CONTRACTS: Mapping[Kind, Contract] = {
    "stepper": Contract(
        "mlmc_steppers",
        Stepper,
        ("step",),
        {
            "calculus": _one_of("ito", "stratonovich"),
            "noise": _one_of("general", "commutative", "additive"),
            "needs": _set_of("area", "time_integral", "linear_part"),
            "strong_order": _POSITIVE,
            "commutative_order": _or_none(_POSITIVE),
            "weak_order": _POSITIVE,
            "noiseless_order": _or_none(_POSITIVE),
            "stable": _or_none(_FLAG),
            "positive_only": _FLAG,
            "linear_only": _FLAG,
            "solves_linear": _FLAG,
            "separable": _FLAG,
            "step_cost": _POSITIVE,
            "auto_variants": _collection_of("a tuple of mappings of options", tuple, Mapping),
            "traceable": _FLAG,
            "cacheable": _FLAG,
        },
    ),
    "coupling": Contract(
        "mlmc_couplings",
        Coupling,
        ("couple",),
        {
            "gives": _set_of("area"),
            "cancels_area": _FLAG,
            "traceable": _FLAG,
            "cacheable": _FLAG,
        },
    ),
    "functional": Contract(
        "mlmc_functionals",
        Functional,
        ("start", "update", "finish"),
        {
            "needs": _set_of(*_NEEDS_OF_A_WINDOW, "exit", "spells", "at_high", "fixings", "hit"),
            "arguments": _collection_of("a tuple of names", tuple, str),
            "further_expressions": _collection_of("a set of names", Set, str),
            "takes_expression": _FLAG,
            "takes_window": _FLAG,
            "long_run_of": _or_none(_one_of("value", "change")),
            "traceable": _FLAG,
            "linear": _FLAG,
            "integrates": _FLAG,
            "exact_degree": _or_none(_FROM_ZERO),
            "value_is": _or_none(_one_of("last", "high", "low", "exit", "hit", "onsets", "spells")),
            "cacheable": _FLAG,
        },
    ),
    "smoother": Contract("mlmc_smoothers", Smoother, ("smooth",), {"order": _WHOLE}),
}


def declared(kind: Kind, component: object, attribute: str) -> Any:
    """Return the component's declaration, or else its protocol's default."""
    return getattr(component, attribute, getattr(CONTRACTS[kind].protocol, attribute))


def leaves_out(kind: Kind, component: object, attribute: str) -> bool:
    """Return whether a declaration has its default only because the component does not make it."""
    owners = (component, *(c for c in type(component).__mro__ if c is not CONTRACTS[kind].protocol))
    return not any(attribute in getattr(owner, "__dict__", ()) for owner in owners)


def implements(kind: Kind, component: object, method: str) -> bool:
    """Return whether the component has the method, other than by inheriting it from the
    protocol."""
    inherited = getattr(type(component), method, None) is getattr(CONTRACTS[kind].protocol, method)
    return callable(getattr(component, method, None)) and not inherited


def flaw(kind: Kind, component: object) -> str | None:
    """Return what keeps an object from being a component of this kind, or None if nothing does.

    The text is worded to follow the object's name in a message.
    """
    contract = CONTRACTS[kind]
    if isinstance(component, type):
        return f"is a class; give an instance, {component.__name__}()"
    for method in contract.methods:
        if method == "update" and _is_never_updated(component):
            continue
        if not implements(kind, component, method):
            return f"is not a {kind}: {type(component).__name__} has no method {method}()"
    for attribute, rule in contract.declarations.items():
        value = declared(kind, component, attribute)
        if not rule.holds(value):
            return f"declares {attribute} = {value!r}, which must be {rule.wording}"
    if "cacheable" in contract.declarations and declared(kind, component, "cacheable"):
        try:
            hash(component)
        except TypeError:
            return "declares that it is cacheable, but is not hashable; make it a frozen dataclass"
    is_separable = kind == "stepper" and declared(kind, component, "separable")
    if is_separable and "linear_part" in declared(kind, component, "needs"):
        return "needs 'linear_part', which is of the whole model, so it cannot be separable"
    if kind == "functional":
        checks = _flaw_of_value_is, _flaw_of_takes_window, _flaw_of_long_run_of, _flaw_of_integrates
        return next(filter(None, (check(component) for check in checks)), None)
    return None


def _is_never_updated(functional: object) -> bool:
    """``()`` and None are not valid, but are better reported as that than as a missing method."""
    return declared("functional", functional, "needs") in (set(), {"hit"}, (), None)


def _flaw_of_takes_window(functional: object) -> str | None:
    if not declared("functional", functional, "takes_window"):
        return None
    if not declared("functional", functional, "takes_expression"):
        return "declares takes_window, so it must take an expression"
    needs = declared("functional", functional, "needs")
    if not (needs and needs <= set(_NEEDS_OF_A_WINDOW)):
        return f"declares takes_window, so its needs must be among {', '.join(_NEEDS_OF_A_WINDOW)}"
    return None


def _flaw_of_long_run_of(functional: object) -> str | None:
    if declared("functional", functional, "long_run_of") is None:
        return None
    if not {"path"} <= declared("functional", functional, "needs") <= {"path", "above_chord"}:
        return "declares long_run_of, so it must need 'path', and may need only 'above_chord' too"
    if declared("functional", functional, "further_expressions"):
        return "declares long_run_of, so it cannot take further expressions"
    return None


def _flaw_of_integrates(functional: object) -> str | None:
    own = functools.partial(declared, "functional", functional)
    if not own("integrates"):
        return None
    if not {"path"} <= own("needs") <= {"path", "above_chord"}:
        return "declares integrates, so it must need 'path', and may need only 'above_chord' too"
    if not own("linear") or own("arguments"):
        return "declares integrates, so it must be linear, and take no further arguments"
    return None


def _flaw_of_value_is(functional: object) -> str | None:
    """The host reads a functional that declares ``value_is`` as ``name(expression, horizon)``.

    A time of hitting is read as ``name(condition)``.
    """
    value_is, needs = (declared("functional", functional, word) for word in ("value_is", "needs"))
    if value_is is None:
        return None
    takes_expression = declared("functional", functional, "takes_expression")
    if value_is == "hit" and takes_expression:
        return "declares value_is = 'hit', so it must declare takes_expression = False"
    if value_is != "hit" and ("hit" in needs or not takes_expression):
        return f"declares value_is = {value_is!r}, so it must take an expression and a horizon"
    if value_is != "last" and value_is not in needs:
        return f"declares value_is = {value_is!r}, so its needs must include {value_is!r}"
    return None
