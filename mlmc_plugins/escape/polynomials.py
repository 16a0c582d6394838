"""Multiplies expressions out, so that terms can cancel before they are bounded.

Interval arithmetic alone cannot show that 2x − 3x is negative for all x ≥ 1, since it lets the two
x vary apart. A *factor* is a variable, or any part of an expression that cannot be multiplied out.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import ONE, Expr, apply, const, node, total, walk
from mlmc_plugins.escape.boxes import Box, Interval, power, product
from mlmc_plugins.records import Array

Monomial = frozenset[tuple[Expr, float]]
"""Each factor with its exponent, which may be negative or a fraction."""
Polynomial = dict[Monomial, float]
"""The coefficient of each monomial. None is 0."""

CONSTANT: Monomial = frozenset()
_MOST_TERMS = 64
"""A product with more terms than this is kept as one factor, which limits the work."""
_ROUNDING = 1e-13
"""Each term of a bound is raised by this share, in case large ones cancel and hide a small one."""


class Expansion:
    """A function that gives the polynomial which equals an expression throughout a box."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._found: dict[Expr, Polynomial] = {}
        self._order: dict[Expr, int] = {}

    def __call__(self, expression: Expr) -> Polynomial:
        for n in walk([expression], known=self._found):
            self._found[n] = self._of_node(n, [self._found[a] for a in n.args])
        return self._found[expression]

    def simplified(self, expression: Expr) -> Expr:
        return total(c * self.written(monomial) for monomial, c in self(expression).items())

    def written(self, monomial: Monomial) -> Expr:
        return math.prod((f**k for f, k in self._factors(monomial)), start=ONE)

    def enclose(self, monomial: Monomial) -> Interval:
        with np.errstate(all="ignore"):
            parts = [power(self.box.enclose(f), Interval(k, k)) for f, k in self._factors(monomial)]
            return functools.reduce(product, parts, Interval(1.0, 1.0))

    def _factors(self, monomial: Monomial) -> list[tuple[Expr, float]]:
        """Their order is the same in every process, and so the rounding is too."""
        return sorted(monomial, key=lambda pair: self._order[pair[0]])

    def _of_node(self, n: Expr, args: Sequence[Polynomial]) -> Polynomial:
        match n.op:
            case "const":
                return {CONSTANT: n.value} if n.value else {}
            case "neg":
                return _sum({}, args[0], -1)
            case "add" | "sub":
                return _sum(args[0], args[1], 1 if n.op == "add" else -1)
            case "mul" if len(args[0]) * len(args[1]) <= _MOST_TERMS:
                return _product(*args)
            case "div":
                whole, remainder = _divided(args[0], args[1])
                return _sum(_product(remainder, self._power(n.args[1], -1)), whole, 1)
            case "pow" if n.args[1].op == "const":
                return self._power(n.args[0], n.args[1].value)
            case "sqrt":
                return self._power(n.args[0], 0.5)
            case "log":
                return self._logarithm(n.args[0])
            case "select" if (truth := truth_of(n.args[0], self.box)) is not None:
                return args[1 if truth else 2]
            case "min" | "max" if (less := truth_of(n.args[0] <= n.args[1], self.box)) is not None:
                return args[0 if less == (n.op == "min") else 1]
            case "abs" if (is_positive := truth_of(n.args[0] >= 0, self.box)) is not None:
                return _sum({}, args[0], 1 if is_positive else -1)
        return self._factor(n)

    def _factor(self, n: Expr, exponent: float = 1) -> Polynomial:
        low, high = self.box.enclose(n)
        if low == high and math.isfinite(low):
            return self(const(low) ** exponent)
        self._order.setdefault(n, len(self._order))
        return {frozenset([(n, exponent)] if exponent else []): 1.0}

    def _power(self, base: Expr, exponent: float) -> Polynomial:
        terms, is_whole = self(base), exponent % 1 == 0
        if len(terms) == 1 and (is_whole or self._is_product_of_positives(terms)):
            ((monomial, c),) = terms.items()
            raised = frozenset((f, k * exponent) for f, k in monomial if exponent)
            return {raised: (const(c) ** exponent).value}
        return self(base * base) if exponent == 2 else self._factor(base, exponent)

    def _logarithm(self, argument: Expr) -> Polynomial:
        terms = self(argument)
        if not self._is_product_of_positives(terms):
            return self._factor(apply("log", self.simplified(argument)))
        ((monomial, c),) = terms.items()
        found = self(const(math.log(c)))
        for f, k in self._factors(monomial):
            if f.op == "exp":
                own = self(f.args[0])
            elif f.op == "draw" and f.value[0] == "lognormal":
                own = self(node("draw", f.args, ("normal", f.value[1])))
            else:
                own = self._factor(apply("log", f))
            found = _sum(found, own, k)
        return found

    def _is_product_of_positives(self, terms: Polynomial) -> bool:
        return len(terms) == 1 and all(
            c > 0 and all(self.box.enclose(f).low >= 0 for f, _ in monomial)
            for monomial, c in terms.items()
        )


class Combination:
    """Bounds Σ_j c_j P_j over a box, for fixed polynomials P_j and any numbers c_j."""

    def __init__(self, expansion: Expansion, expressions: Sequence[Expr]) -> None:
        polynomials = [*map(expansion, expressions)]
        monomials = [*dict.fromkeys([CONSTANT, *(m for p in polynomials for m in p)])]
        self._coefficients = np.array([[p.get(m, 0.0) for m in monomials] for p in polynomials])
        divisors = [d for d in monomials[:_MOST_TERMS] if expansion.enclose(d).low >= 0]
        quotients = [[expansion.enclose(_times(m, d, -1)) for m in monomials] for d in divisors]
        self._ends = np.array(quotients, np.float64)

    def ceiling(self, factors: Sequence[float]) -> float:
        return float(self._ceilings(factors)[0])

    def is_never_positive(self, factors: Sequence[float]) -> bool:
        """Dividing by a positive monomial keeps the sign, and may leave every term bounded."""
        return bool((self._ceilings(factors) <= 0).any())

    def _ceilings(self, factors: Sequence[float]) -> Array:
        with np.errstate(all="ignore"):
            sums = (np.array(factors) @ self._coefficients)[:, None]
            terms = np.where(sums == 0, 0, sums * self._ends).max(axis=2)
            return np.asarray((terms * (1 + _ROUNDING * np.sign(terms))).sum(axis=1))


def truth_of(condition: Expr, box: Box) -> bool | None:
    """Return whether a condition holds, or None if that may vary within the box."""
    low, high = box.enclose(condition)
    return True if low > 0 or high < 0 else False if low == high == 0 else None


def _sum(a: Polynomial, b: Polynomial, sign: float) -> Polynomial:
    found = a | {m: a.get(m, 0.0) + sign * c for m, c in b.items()}
    return {m: c for m, c in found.items() if c}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for monomial, c in a.items():
        found = _sum(found, {_times(monomial, m, 1): own for m, own in b.items()}, c)
    return found


def _divided(a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Return a constant q and the remainder a − q b, so that x / (1 + x) is 1 − 1 / (1 + x)."""
    varying = b.keys() - {CONSTANT}
    if len(b) != 2 or len(varying) != 1 or a.keys() - {CONSTANT} != varying:
        return {}, a
    (monomial,) = varying
    q = a[monomial] / b[monomial]
    return {CONSTANT: q}, _sum({CONSTANT: a.get(CONSTANT, 0.0)}, {CONSTANT: b[CONSTANT]}, -q)


def _times(a: Monomial, b: Monomial, exponent: int) -> Monomial:
    """Return a × b^exponent."""
    powers = dict(a)
    for f, k in b:
        powers[f] = powers.get(f, 0) + exponent * k
    return frozenset((f, k) for f, k in powers.items() if k)
