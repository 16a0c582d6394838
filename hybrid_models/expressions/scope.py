"""Look up the names in an expression, and check that each is allowed where it stands."""

import itertools
import math
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    is_condition,
    name,
    node,
    walk,
)
from hybrid_models.expressions.spelling import is_noise
from hybrid_models.expressions.templates import Index
from hybrid_models.expressions.vocabulary import COUNT, ENTRY_TIME, Vocabulary
from hybrid_models.messages import NO_COMPLEX, quote, suggest

_CONSTANTS = {"pi": const(math.pi), "π": const(math.pi), "true": ONE, "false": ZERO}
_ADVICE = {
    "e": "For Euler's number, write exp(1).",
    **dict.fromkeys(["I", "im"], f"A variable needs a start value in [initial]. {NO_COMPLEX}"),
    "time": "Time is 't'.",
    **dict.fromkeys(["dB", "dZ"], "Wiener processes are dW, dW1, dW2, ... and dW_name."),
    **dict.fromkeys(["inf", "Inf", "infinity", "nan", "NaN"], "Numbers must be finite."),
}


@dataclass(frozen=True)
class Role:
    """What an expression is for. Each flag says whether it may contain that kind of thing."""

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
DEFINITION = Role("a definition")
WALL = Role("a wall")
TIMER = Role("a timer", draws=True)
HISTORY = Role("a history", variables=False)
PERIOD = Role("a period", variables=False, time_and_mode=False)
RESET = Role("a reset", draws=True)
CONDITION = Role("a condition on the state")
SCORE = Role("a score")
QUANTITY = Role("a property", functionals=True)


@dataclass
class Scope:
    """The names that a model declares."""

    variables: Collection[str]
    parameters: Mapping[str, float]
    modes: Collection[str]
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    functionals: Container[str] = ()
    """The functionals that plugins offer. Each keeps its name even if a function, a variable or a
    built-in functional has it too."""
    spellings: dict[Expr, str] | None = None
    """If this is given, the text of each condition that is read is put in it, for use in
    messages."""
    serials: Iterator[int] = field(default_factory=itertools.count)
    """The source of the serial numbers that tell the model's random draws apart."""

    is_on_a_curve: bool = False
    """Whether a property is one point of a curve, so that its time bound may be 0."""

    operations: int = 0
    """The number of operations that writing out indices has made so far."""

    def lookup(self, word: str, role: Role) -> Expr:
        """Return the expression that a name stands for, or raise an error with advice."""
        if word in self.parameters:
            return name(word)
        if word in self.variables or word == "t":
            self.allow(word, role.time_and_mode if word == "t" else role.variables, role)
            return TIME if word == "t" else name(word)
        if (definition := self.vocabulary.definitions.get(word)) is not None:
            is_free = role.variables and role.time_and_mode
            self.allow(word, is_free or self.constant(definition) is not None, role)
            return definition
        if word in self.vocabulary.indices:
            return self.index(word).symbol
        if word in _CONSTANTS:
            return _CONSTANTS[word]
        if self.is_named_value(word):
            return self.named_value(word)
        raise ModelError(self._advice(word, role))

    def index(self, word: str) -> Index:
        if word not in self.vocabulary.indices:
            raise ModelError(
                f'{quote(word)} is not an index. Declare it in [indices], as in {word} = "N".'
            )
        return Index(word, self.vocabulary.indices[word])

    def named_value(self, word: str, array: str = "", axis: int = 0) -> Expr:
        """Return the number that an index's value stands for, on an array's axis or anywhere."""
        if (names := self.vocabulary.axis_names.get((array, axis))) is not None:
            if word not in names:
                advice = suggest(word, names, "entries")
                raise ModelError(f"{quote(array)} has no entry {quote(word)}. {advice}")
            return const(names.index(word))
        places = {v.index(word) for v in self.vocabulary.named_values.values() if word in v}
        if len(places) > 1:
            raise ModelError(
                f"{quote(word)} has different places in two indices, so it can stand only in an "
                "array's brackets. Give it one place, or two names."
            )
        return const(places.pop())

    def is_named_value(self, word: str) -> bool:
        return any(word in values for values in self.vocabulary.named_values.values())

    def describe(self, index: Index, value: int) -> str:
        """Return a text such as ``i = 2`` or ``i = fan``."""
        names = self.vocabulary.named_values.get(index.word)
        return f"{index.word} = {names[value] if names else value}"

    def check_subscripts(self, array: str, subscripts: Sequence[Expr]) -> None:
        if len(self.vocabulary.shapes[array]) != len(subscripts):
            raise ModelError(f"wrong number of indices. Write {self._example(array)}.")

    def element(self, array: str, subscripts: Sequence[Expr], role: Role) -> Expr:
        """Return the template of an array's entry."""
        if array in self.vocabulary.components or array in self.vocabulary.transitions:
            raise ModelError(self._advice(array, role))
        if array not in self.vocabulary.shapes:
            if array in self.variables or array in self.parameters:
                raise ModelError(f"{quote(array)} is one number, and takes no index. Remove it.")
            advice = suggest(array, self.vocabulary.shapes, "indexed names")
            raise ModelError(f"unknown name {quote(array)}. {advice}")
        self.check_subscripts(array, subscripts)
        found, first = node("element", subscripts, array), self._first(array)
        self.allow(array, role.variables or self.is_fixed(found), role)
        definition = self.vocabulary.definitions.get(first)
        is_test = definition is not None and all(
            is_condition(self.vocabulary.definitions[entry]) for entry in self._entries(array)
        )
        return apply("ne", found, 0) if is_test else found

    def entry(self, array: str, entry: str) -> Expr | None:
        """Return the expression of an entry such as ``x[3]``, or None if there is no such entry."""
        if is_noise(array):
            return None if "-" in entry else name(entry)
        if entry in self.parameters or entry in self.variables:
            # A 0 in an array leaves its term out, which keeps a sparse matrix sparse.
            return ZERO if self.parameters.get(entry) == 0 else name(entry)
        copies = self.vocabulary.transitions.get(array.removeprefix(COUNT), ())
        is_count = array.startswith(COUNT) and entry.removeprefix(COUNT) in copies
        if is_count or entry.removeprefix(ENTRY_TIME) in self.vocabulary.components:
            return name(entry)
        return self.vocabulary.definitions.get(entry)

    def out_of_range(self, array: str, entry: str) -> str:
        array, entry = (
            text.removeprefix(ENTRY_TIME).removeprefix(COUNT) for text in (array, entry)
        )
        ends = [n - 1 for n in self.vocabulary.shapes.get(array, ())]
        last = f", which ends at {self.vocabulary.entry_name(array, ends)}" if ends else ""
        return (
            f"there is no {entry} in {quote(array)}{last}. Indices start at 0. Rule the case out, "
            "as in 'i > 0 ? x[i - 1] : 0', or wrap round with mod."
        )

    def count_operations(self, operations: int) -> None:
        """Add to the count of operations, and refuse the model if that passes the limit."""
        self.operations += operations
        if self.operations > limits.OPERATIONS:
            raise ModelError(
                f"the indices make {self.operations:,} operations so far, and the limit is "
                f"{limits.OPERATIONS:,}. Use fewer units, or a sum that they can all share."
            )

    def is_fixed(self, n: Expr) -> bool:
        """Return whether the node itself, apart from its arguments, is the same all along a
        path."""
        if n.op in ("name", "element"):
            return (n.value if n.op == "name" else self._first(n.value)) in self.parameters
        return n.op not in ("mode", "draw", "external", "call", "missing")

    def mode(self, word: str) -> str:
        if word not in self.modes:
            raise ModelError(f"unknown mode {quote(word)}. {suggest(word, self.modes, 'modes')}")
        return word

    def mode_test(self, word: str, role: Role) -> Expr:
        if not (role.time_and_mode and role.variables):
            raise ModelError(f"{role.noun} cannot depend on the mode. Use numbers and parameters.")
        return node("mode", value=self.mode(word))

    def constant(self, expression: Expr) -> float | None:
        """Return an expression's value if the parameters alone decide it, and otherwise None."""
        if expression.op == "const":
            return float(expression.value)
        nodes = walk([expression])
        if any(n.op in ("index", "element", "over") or not self.is_fixed(n) for n in nodes):
            return None
        return number(expression, self.parameters)

    def allow(self, word: str, is_allowed: bool, role: Role) -> None:
        if not is_allowed:
            raise ModelError(
                f"{role.noun} cannot depend on {quote(word)}, which changes along a path. "
                "Use numbers and parameters."
            )

    def _entries(self, array: str) -> Iterator[str]:
        places = itertools.product(*map(range, self.vocabulary.shapes.get(array, ())))
        names = (self.vocabulary.entry_name(array, place) for place in places)
        return (entry for entry in names if self.entry(array, entry) is not None)

    def _first(self, array: str) -> str:
        return next(self._entries(array), array)

    def _example(self, array: str) -> str:
        axes = len(self.vocabulary.shapes[array])
        return f"{array}[{','.join('ijklmn'[:axes])}]"

    def _advice(self, word: str, role: Role) -> str:
        if modes := self.vocabulary.components.get(word):
            own = self._example(word) if word in self.vocabulary.shapes else word
            return (
                f"{quote(word)} is a component, and no number. Test its mode, as in "
                f"{quote(f'{own}.{modes[-1]}')}, or ask for since({own})."
            )
        if word in self.vocabulary.transitions:
            return f"{quote(word)} is a transition. A property can ask for count({word}, horizon)."
        if word in self.vocabulary.shapes:
            first = self._first(word)
            one = f", or {first} for one entry" if first != word else ""
            return f"{quote(word)} needs an index, as in {self._example(word)}{one}."
        if word in self.vocabulary.tables:
            return f"the table {quote(word)} needs an argument, as in {word}(t)."
        return f"unknown name {quote(word)}. {self._likely_meaning(word, role)}"

    def _likely_meaning(self, word: str, role: Role) -> str:
        if word == "mode":
            return "The mode can only be tested, as in 'mode == on'."
        if word in self.modes:
            return f"To test for that mode, write {quote(f'mode == {word}')}."
        for owner, modes in self.vocabulary.components.items():
            if word in modes:
                own = self._example(owner) if owner in self.vocabulary.shapes else owner
                return f"To test for that mode, write {quote(f'{own}.{word}')}."
        if word in _ADVICE:
            return _ADVICE[word]
        if word.startswith("d") and word[1:] in self.variables:
            return "Only dt and the dWs can be used: write that variable's equation out in full."
        if role.differentials and is_noise(capital := f"dW{word[2:]}") and word[:2].lower() == "dw":
            return f"Did you mean {quote(capital)}?"
        if word in ("i", "j", "k"):
            advice = f'Declare an index in [indices], as in {word} = "N".'
            return advice if word == "k" else f"{advice} {NO_COMPLEX}"
        known = [*self.parameters, *(self.variables if role.variables else ())]
        known += [value for values in self.vocabulary.named_values.values() for value in values]
        known = [
            *dict.fromkeys(n.partition("[")[0] for n in (*known, *self.vocabulary.definitions))
        ]
        if word.lower() in _CONSTANTS:
            known.append(word.lower())
        return suggest(word, [*known, *(("dt", "dW") if role.differentials else ())], "names")
