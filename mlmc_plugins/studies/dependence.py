"""How each expression of a model depends on one parameter, as far as its form shows.

A path's own derivative has the right mean only if the path's value is Lipschitz in the parameter
(Glasserman, 2004, section 7.2). That is not enough for a sample of it. In a double well, or at a
steep step of the payoff, the whole derivative comes from a few paths with huge slopes, and a sample
that has none of them looks accurate. The forms below leave out all such cases: the equations are
affine in what the parameter moves, and no nonlinear function is applied to another's result.
"""

import enum
import math
from collections.abc import Callable, Iterator

from hybrid_models import Model
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import Expr, name, names, walk

KINKS = frozenset({"abs", "min", "max"})

_ARITHMETIC = frozenset({"add", "sub", "neg", "mul"})

_SMOOTH_EVERYWHERE = frozenset({"exp", "sin", "cos", "tanh", "atan", "erf"})

_WITHOUT_STEPS = frozenset({"exp", "sin", "cos"})
"""However steep one of these is made, its slope is not gathered in one narrow place."""

_OF_A_PATH = frozenset({"mode", "draw", "external", "call", "until"})
"""These operations differ from path to path, whatever their operands are."""

_LOW_POWERS = (2, 3, 4)
"""A higher power would make a steep wall, and so would a product of more factors."""


class Degree(enum.IntEnum):
    """The ways in which an expression can depend on the parameter, from the mildest."""

    UNMOVED = enum.auto()
    """It is the same, path by path, at every value of the parameter."""
    CONSTANT = enum.auto()
    """It is a function of the parameters alone, which is smooth at their values."""
    AFFINE = enum.auto()
    """It is affine in the moved variables, with coefficients that are constant or unmoved."""
    NONLINEAR = enum.auto()
    """It is a polynomial in affine expressions, and in their kinks, exponentials and sines."""
    ANY = enum.auto()
    """It may jump, or be steep where few paths go."""


def moved_by(model: Model, parameter: str) -> set[str]:
    """Return the parameter, and the parameters and variables whose formulas lead back to it.

    That is all that it moves, provided that it changes neither when transitions fire nor which.
    """
    readers: dict[str, list[str]] = {}
    for target, formula in (*model.vocabulary.derived.items(), *formulas_of_variables(model)):
        for source in names([formula]):
            readers.setdefault(source, []).append(target)
    moved, waiting = {parameter}, [parameter]
    while waiting:
        new = set(readers.get(waiting.pop(), ())) - moved
        moved |= new
        waiting += new
    return moved


def formulas_of_variables(model: Model) -> Iterator[tuple[str, Expr]]:
    """Yield each start value, coefficient, reset and wall, with the variable that it is for."""
    yield from model.initial.items()
    for mode in model.modes.values():
        yield from mode.drift.items()
        yield from ((variable, term) for (variable, _), term in mode.diffusion.items())
    for transition in model.transitions:
        yield from transition.reset.items()
    for variable, walls in model.walls.items():
        yield from ((variable, bound) for bound in walls)


class Degrees:
    """A function that gives an expression's ``Degree``. Each moved variable counts as affine."""

    def __init__(self, model: Model, parameter: str, is_linear: Callable[[str], bool]) -> None:
        """``is_linear`` tells whether the functional with some name is linear in its expression."""
        self._values, self._is_linear = model.parameters, is_linear
        self.moved = moved_by(model, parameter)
        self._found = {name(v): Degree.AFFINE for v in self.moved if v not in self._values}
        self._found[name(parameter)] = Degree.CONSTANT
        self._powers: dict[Expr, float] = {}
        for key, formula in model.vocabulary.derived.items():
            if key in self.moved and key != parameter:
                self._found[name(key)] = self(formula)

    def __call__(self, root: Expr) -> Degree:
        for n in walk([root], known=self._found):
            self._found[n] = self._of(n)
            self._powers[n] = self._power_of(n) if self._found[n] is Degree.NONLINEAR else 1
            if self._powers[n] > max(_LOW_POWERS):
                self._found[n] = Degree.ANY
        return self._found[root]

    def _of(self, n: Expr) -> Degree:
        degrees = [self._found[a] for a in n.args]
        highest = max(degrees, default=Degree.UNMOVED)
        if highest in (Degree.UNMOVED, Degree.ANY):
            return highest
        if highest is Degree.CONSTANT and self._is_constant(n) and self._is_smooth_here(n):
            return Degree.CONSTANT
        first, *others = degrees
        like_its_operands = max(highest, Degree.AFFINE)
        match n.op:
            case "add" | "sub" | "neg":
                return like_its_operands
            case "mul":
                return like_its_operands if min(degrees) <= Degree.CONSTANT else Degree.NONLINEAR
            case "div" if others == [Degree.UNMOVED]:
                return like_its_operands
            case "div" if others == [Degree.CONSTANT] and self._number(n.args[1]):
                return like_its_operands
            case "pow" if n.args[1].op == "const" and n.args[1].value in _LOW_POWERS:
                return Degree.NONLINEAR
            case "select" if first is Degree.UNMOVED:
                return like_its_operands
            case "call" if self._is_linear(n.value) and set(others) <= {Degree.UNMOVED}:
                return like_its_operands
            case op if op in KINKS | _WITHOUT_STEPS and highest <= Degree.AFFINE:
                return Degree.NONLINEAR
        return Degree.ANY

    def _power_of(self, n: Expr) -> float:
        """Return the degree of a nonlinear expression, as a polynomial in its affine parts."""
        powers = [self._powers.get(a, 1) * (self._found[a] >= Degree.AFFINE) for a in n.args]
        if n.op == "pow":
            return float(powers[0] * n.args[1].value)
        return sum(powers) if n.op == "mul" else max(powers)

    def _is_constant(self, n: Expr) -> bool:
        """Return whether an expression is made of numbers and parameters alone."""
        return all(
            each.value in self._values if each.op == "name" else each.op not in _OF_A_PATH
            for each in walk([n])
        )

    def _is_smooth_here(self, n: Expr) -> bool:
        """Return whether an operation on constants is smooth where its operands are now."""
        match n.op:
            case "div":
                return self._number(n.args[1]) != 0
            case "pow" if n.args[1].op == "const" and n.args[1].value in _LOW_POWERS:
                return True
            case "pow" | "sqrt" | "log":
                return self._number(n.args[0]) > 0
        return n.op in _ARITHMETIC | _SMOOTH_EVERYWHERE

    def _number(self, constant: Expr) -> float:
        """Return the value of a constant, or 0 if it is not finite."""
        value = number(constant, self._values)
        return value if math.isfinite(value) else 0.0
