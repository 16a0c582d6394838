"""What names an expression can use, and where in a model each kind of name is allowed."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, const, name, node, walk
from hybrid_models.expressions.spelling import is_noise
from hybrid_models.messages import quote, suggest

_CONSTANTS = {"pi": const(math.pi), "π": const(math.pi), "true": ONE, "false": ZERO}
_ADVICE = {
    "e": "For Euler's number, write exp(1).",
    "time": "Time is 't'.",
    **dict.fromkeys(["dB", "dZ"], "Wiener processes are dW, dW1, dW2, ... and dW_name."),
    **dict.fromkeys(["inf", "Inf", "infinity", "nan", "NaN"], "Numbers must be finite."),
}


@dataclass(frozen=True)
class Role:
    """What an expression is for, and so what it may contain."""

    noun: str
    variables: bool = True
    time_and_mode: bool = True
    draws: bool = False
    differentials: bool = False
    functionals: bool = False


PARAMETER = Role("a parameter", variables=False, time_and_mode=False)
BOUND = Role("a bound", variables=False, time_and_mode=False)
START = Role("a start value", time_and_mode=False, draws=True)
EQUATION = Role("an equation", differentials=True)
GUARD = Role("a guard")
RATE = Role("a rate")
PROBABILITY = Role("a probability")
RESET = Role("a reset", draws=True)
CONDITION = Role("a condition on the state")
QUANTITY = Role("a property", functionals=True)


@dataclass(frozen=True)
class Scope:
    """The names that a model declares."""

    variables: Collection[str]
    parameters: Mapping[str, float]
    modes: Collection[str]
    serials: Iterator[int] = field(default_factory=itertools.count)
    """Numbers for the model's random draws."""

    def lookup(self, word: str, role: Role) -> Expr:
        if word in self.parameters:
            return name(word)
        if word in self.variables or word == "t":
            if not (role.time_and_mode if word == "t" else role.variables):
                raise ModelError(
                    f"{role.noun} cannot depend on {quote(word)}, which changes along a path. "
                    "Use numbers and parameters."
                )
            return TIME if word == "t" else name(word)
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        raise ModelError(f"unknown name {quote(word)}. {self._advice(word, role)}")

    def mode(self, word: str) -> str:
        if word not in self.modes:
            raise ModelError(f"unknown mode {quote(word)}. {suggest(word, self.modes, 'modes')}")
        return word

    def mode_test(self, word: str, role: Role) -> Expr:
        if not role.time_and_mode:
            raise ModelError(f"{role.noun} cannot depend on the mode. Use numbers and parameters.")
        return node("mode", value=self.mode(word))

    def constant(self, expression: Expr) -> float | None:
        """An expression's value, if the parameters alone decide it."""
        for n in walk([expression]):
            varies = n.op == "name" and n.value not in self.parameters
            if varies or n.op in ("mode", "draw", "external", "call"):
                return None
        return number(expression, self.parameters)

    def _advice(self, word: str, role: Role) -> str:
        if word == "mode":
            return "The mode can only be tested, as in 'mode == on'."
        if word in self.modes:
            return f"To test for that mode, write {quote(f'mode == {word}')}."
        if word in _ADVICE:
            return _ADVICE[word]
        if word.startswith("d") and word[1:] in self.variables:
            return "Only dt and the dWs can be used: write that variable's equation out in full."
        if role.differentials and is_noise(capital := f"dW{word[2:]}") and word[:2].lower() == "dw":
            return f"Did you mean {quote(capital)}?"
        known = [*self.parameters, *(self.variables if role.variables else ())]
        if word.lower() in _CONSTANTS:
            known.append(word.lower())
        return suggest(word, [*known, *(("dt", "dW") if role.differentials else ())], "names")
