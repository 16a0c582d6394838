"""What the tests of hybrid_models share."""

from hybrid_models import build, load
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import digest, name, node
from hybrid_models.properties.reader import parse_property

CLEAN = """\
description = "A heater"

[parameters]
gain = -0.5
sigma = 2e-1

[initial]
mode = "off"
theta = 20

[modes.off]
dtheta = "gain * theta * dt + sigma * dW"

[modes.on]
dtheta = "(30 - theta) * dt"

[[transitions]]
from = "off"
to = "on"
when = "theta <= 19"

[[transitions]]
from = "on"
to = "off"
rate = 2
reset = { theta = "theta + 1" }

[properties]
warm = "P=? [ G<=1 theta >= 18 ]"
"""


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


def load_text(folder, content, parameters=None):
    path = folder / "heater.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load(path, parameters)


def meaning(model):
    """Return everything that decides how a model behaves, in a form that can be compared."""

    def each(expressions):
        return {key: digest([e]) for key, e in expressions.items() if e is not None}

    return (
        model.all_variables,
        model.noises,
        model.parameters,
        model.initial_mode,
        each(model.initial),
        {key: (each(mode.drift), each(mode.diffusion)) for key, mode in model.modes.items()},
        [
            (t.sources, each({"when": t.when, "rate": t.rate}), each(t.targets), each(t.reset))
            for t in model.transitions
        ],
    )


def value(model, expression, mode=None, **state):
    given = {name(key): v for key, v in {"t": 0.0, **model.parameters, **state}.items()}
    given |= {node("mode", value=key): float(key == mode) for key in model.modes}
    return evaluate([expression], given)[0]


def small(equation="dW", transition=None, **tables):
    """Build a model with the variables x and y, the parameter k, and the modes a and b."""
    defaults = {
        "parameters": {"k": 3},
        "initial": {"mode": "a", "x": 1, "y": 2},
        "modes": {"a": {"dx": equation}, "b": {}},
        "transitions": [{"to": "b", **(transition or {"rate": 1})}],
    }
    return build(**defaults | tables)


def parse_condition(model, text):
    return parse_property(model, f"P=? [ F<=1 ({text}) ]").body.args[1]
