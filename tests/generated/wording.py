"""Random units and spellings, for models that are first written with no units."""

import re
from dataclasses import dataclass, field

from hybrid_models import build


@dataclass(frozen=True)
class Question:
    """Its value is a probability, or an expectation with a spread of about 1."""

    model: dict
    """The arguments of ``build``."""
    text: str
    truth: float
    may_stay_open: bool = field(default=False, kw_only=True)
    """Whether a run may end unconverged, if its interval holds the truth."""

    def built(self):
        return build(**self.model)


def magnitude(random, low, high):
    """Between 10^low and 10^high, evenly in the logarithm."""
    return float(10 ** random.uniform(low, high))


def pick(random, *choices):
    return choices[random.integers(len(choices))]


class Units:
    """Each variable gets a scale and perhaps an offset, and time gets a unit."""

    def __init__(self, random, variables, offsets=True):
        self._random, self.time = random, magnitude(random, -4, 5)
        self._scale = {v: magnitude(random, -6, 6) for v in variables}
        self._offset = {
            v: scale * pick(random, 0, 0, 1, -1) * magnitude(random, 0, 3) * offsets
            for v, scale in self._scale.items()
        }

    def plain(self, text):
        """A text in the variables without units, as one in those that have them."""

        def without_units(match):
            if (v := match[0]) == "t":
                return f"(t / {self.time!r})"
            shifted = f"({v} - {self._offset[v]!r})" if self._offset[v] else v
            return f"({shifted} / {self._scale[v]!r})"

        return re.sub(rf"\b({'|'.join(['t', *self._scale])})\b", without_units, str(text))

    def value(self, v, text):
        return f"{self._offset[v]!r} + {self._scale[v]!r} * ({self.plain(text)})"

    def start(self, **values):
        return {v: self.value(v, text) for v, text in values.items()}

    def rate(self, text):
        return f"({self.plain(text)}) / {self.time!r}"

    def equation(self, v, drift=0, **noises):
        scale = self._scale[v]
        terms = [f"{scale / self.time!r} * ({self.plain(drift)}) * dt"] * (drift != 0)
        size = scale / self.time**0.5
        terms += [f"{size!r} * ({self.plain(g)}) * {w}" for w, g in noises.items() if g != 0]
        return {f"d{v}": " + ".join(terms)} if terms else {}

    def horizon(self, time):
        return repr(float(time) * self.time)

    def at_least(self, v, level):
        """One of many ways to say that a variable has come up to a level."""
        own, plain = self.value(v, level), self.plain(v)
        return pick(
            self._random,
            f"{v} >= {own}",
            f"{own} < {v}",
            f"!({v} < {own})",
            f"{plain} - {level} > 0",
            f"tanh({plain} - {level}) >= 0",
            f"max({plain}, {level} - 1) >= {level}",
        )

    def ever(self, model, condition, time, margin=None):
        """Some way to ask whether a condition holds by a time. ``margin`` is below 0 there."""
        until = self.horizon(time)
        ways = ["F", "U", "guard", "exit", *["minimum"] * (margin is not None)]
        match pick(self._random, *ways):
            case "F":
                return f"P=? [ F<={until} {condition} ]"
            case "U":
                return f"P=? [ !({condition}) U<={until} {condition} ]"
            case "exit":
                return f"P=? [ exit_time(!({condition}), {self.horizon(1.25 * time)}) <= {until} ]"
            case "minimum":
                return f"P=? [ minimum({margin}, {until}) <= 0 ]"
        model["initial"]["seen"] = 0
        latch = {"when": f"seen == 0 & ({condition})", "reset": {"seen": 1}}
        model["transitions"] = [latch, *model.get("transitions", ())]
        return f"P=? [ final(seen, {until}) == 1 ]"


def one_mode(initial, *equations, transitions=()):
    merged = {key: text for equation in equations for key, text in equation.items()}
    return {"initial": initial, "modes": {"only": merged}, "transitions": [*transitions]}
