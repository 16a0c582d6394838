"""Components and timers fire when the manual says, and give known answers."""

import math
from pathlib import Path

import pytest
from known import Phi, assert_right, reaches
from scipy import integrate, stats

from hybrid_models import ModelError, build, load
from mlmc_plugins import SimulationError, cdf, check, sensitivity, sweep

MODELS = Path(__file__).with_name("models")
LAMP = {"lamp": ["off", "on"]}


def exactly(model, *expressions):
    """The values of some functionals on a model without randomness."""
    results = check(model, [f"E=? [ {each} ]" for each in expressions], seed=1, workers=1)
    assert {result.status for result in results} == {"converged"}
    return pytest.approx([result.estimate for result in results], abs=1e-6)


def move(start, end, **keys):
    return {"from": start, "to": end, **keys}


def test_after_starts_again_and_a_move_into_the_same_mode_restarts_it():
    transitions = [
        {"name": "tick", "from": "lamp.off", "after": 0.3},
        move("lamp.off", "lamp.off", when="t >= 1 & since(lamp) > 0.9"),
        move("lamp.off", "lamp.on", when="t >= 1.95"),
    ]
    model = build(components=LAMP, transitions=transitions[:1] + transitions[2:])
    assert exactly(model, "count(tick, 3)", "final(since(lamp), 3)") == [6, 1.05]
    transitions[1]["when"] = "t >= 1.1 & t - since(lamp) < 1"
    assert exactly(build(components=LAMP, transitions=transitions), "count(tick, 3)") == [5]


def test_after_goes_on_between_its_listed_modes_and_is_forgotten_outside_them():
    steps = [("a", "b", 1), ("b", "c", 0.5), ("c", "a", 0.25)]
    transitions = [move(start, end, after=time) for start, end, time in steps]
    transitions += [
        {"name": "long", "from": ["a", "b"], "after": 1.4},
        {"name": "too_long", "from": ["a", "b"], "after": 1.6},
    ]
    modes = {"a": {}, "b": {}, "c": {}}
    model = build(initial={"mode": "a"}, modes=modes, transitions=transitions)
    asked = "count(long, 3.1)", "count(long, 3.2)", "count(too_long, 9)", "final(since(mode), 2)"
    assert exactly(model, *asked) == [1, 2, 0, 0.25]


@pytest.mark.parametrize("condition", ["sin(t) > 0.5", "sin(t) >= 0.5", "!(sin(t) <= 0.5)"])
def test_after_with_when_and_upon_follow_a_moving_condition(condition):
    """It holds from π/6 to 5π/6, which is 2.09 long, in each period."""
    transitions = [
        {"name": "second", "when": condition, "after": 1, "reset": {"last": "t"}},
        {"name": "never", "when": condition, "after": 2.1},
        {"name": "edge", "upon": condition, "reset": {"rose": "t"}},
    ]
    model = build(initial={"last": 0, "rose": 0}, transitions=transitions)
    counts = (f"count({name}, 10)" for name in ("second", "never", "edge"))
    rise = 13 * math.pi / 6
    assert [4, 0, 2, rise + 2, rise] == exactly(
        model, *counts, "final(last, 10)", "final(rose, 10)"
    )


def test_upon_does_not_fire_at_time_0_or_for_an_edge_outside_its_from():
    transitions = [
        {"every": 1, "reset": {"n": "mod(n + 1, 3)"}},
        move("lamp.off", "lamp.on", after=3.5),
        {"name": "any_time", "upon": "n == 0"},
        {"name": "when_lit", "from": "lamp.on", "upon": "n == 0"},
        {"name": "late", "upon": "n == 0", "when": "t > 8"},
    ]
    model = build(initial={"n": 0}, components=LAMP, transitions=transitions)
    assert exactly(model, *(f"count({t['name']}, 10)" for t in transitions[2:])) == [3, 2, 1]


def test_every_keeps_its_phase_and_skips_the_times_at_which_it_is_not_enabled():
    transitions = [
        move("lamp.off", "lamp.on", after=0.45),
        {"name": "dose", "from": "lamp.on", "every": 0.1, "when": "t < 0.85 | t > 1.95"},
    ]
    model = build(components=LAMP, transitions=transitions)
    assert exactly(model, "count(dose, 0.8)", "count(dose, 1.99)", "count(dose, 2)") == [4, 4, 5]


def test_every_reads_a_noisy_condition_only_at_its_times():
    transitions = [{"name": "high", "every": 1, "when": "x > 1"}]
    model = build(initial={"x": 0}, equations={"dx": "dW"}, transitions=transitions)
    truth = sum(Phi(-(k**-0.5)) for k in (1, 2, 3))
    assert len(assert_right(model, "E=? [ count(high, 3) ]", truth, 0.003).levels) == 1


def test_upon_may_have_noise_if_it_leaves_the_threshold():
    transitions = [{"name": "spike", "upon": "x >= 1", "reset": {"x": 0}}]
    model = build(initial={"x": 0}, equations={"dx": "dW"}, transitions=transitions)
    assert_right(model, "P=? [ count(spike, 2) >= 2 ]", reaches(2, 2), 0.003)


def test_after_with_a_noisy_when_waits_for_an_unbroken_stay():
    """Before time 2, a Brownian motion stays above 0 for the time 1 with the chance below.

    The time of that event has the density 1 / (2π √(t − 1)) from 1 to 2 (Dassios and Lim, 2013).
    """
    transitions = [move("lamp.off", "lamp.on", when="x > 0", after=1)]
    model = build(
        initial={"x": 0}, components=LAMP, equations={"dx": "dW"}, transitions=transitions
    )
    assert_right(model, "P=? [ F<=2 lamp.on ]", 1 / math.pi, 0.004)


def test_rate_with_when_applies_while_it_holds():
    transitions = [move("lamp.off", "lamp.on", rate=2, when="t > 0.5 & t < 0.8")]
    model = build(components=LAMP, transitions=transitions)
    assert_right(model, "P=? [ F<=2 lamp.on ]", -math.expm1(-0.6), 0.003)


def test_a_random_outcome_moves_several_parts_and_starts_the_right_timer():
    to = {"calm & part.up": 0.5, "alarm & part.down": 0.3, "part.down": 0.2}
    transitions = [
        {"name": "shock", "from": "part.new", "to": to, "after": "uniform(0, 1)"},
        move("alarm", "calm", after=1),
    ]
    model = build(
        initial={"mode": "calm"},
        components={"part": ["new", "up", "down"]},
        modes={"calm": {}, "alarm": {}},
        transitions=transitions,
    )
    assert_right(model, "E=? [ integral(mode == alarm, 1.5) ]", 0.3 * 0.875, 0.002)
    assert_right(model, "P=? [ final(part.down, 1) > 0 & count(shock, 1) == 1 ]", 0.5, 0.003)


def test_a_time_is_drawn_from_the_state_after_the_move():
    transitions = [
        move("lamp.off", "lamp.on", after=1, reset={"n": "n + 1"}),
        move("lamp.on", "lamp.off", after="n"),
    ]
    model = build(initial={"n": 0}, components=LAMP, transitions=transitions)
    assert exactly(model, "integral(lamp.on, 9.5)") == [6]


def test_the_crew_serves_in_the_order_of_arrival():
    tables = load(MODELS / "crew.toml").maker.tables
    breakdown = {**tables["transitions"][0], "after": "1 + (4 - i) / 10"}
    del breakdown["rate"]
    given = {key: value for key, value in tables.items() if key != "overrides"}
    model = build(**given | {"transitions": [breakdown, *tables["transitions"][1:]]})
    asked = (f"hitting_time(unit[{i}].mending)" for i in (4, 3, 0))
    assert exactly(model, *asked, "final(cost, 5)") == [1, 2.5, 7, 80 * 4]


def test_named_entries_work_in_settings_properties_and_studies():
    plant = MODELS / "plant.toml"
    text = "P=? [ count(failure[fan], 300) >= 1 ]"
    chance = lambda scale: -math.expm1(-((300 / scale) ** 2))  # noqa: E731
    assert_right(plant, text, chance(400), 0.002, parameters={"scale[fan]": 400})
    curve = sweep(plant, text, vary={"scale[fan]": [400, 600]}, eps=0.002, seed=1, workers=1)
    assert [r.estimate for r in curve.results] == pytest.approx(
        [chance(400), chance(600)], abs=8e-3
    )
    (slope,) = sensitivity(plant, text, of="scale[fan]", eps=1e-6, seed=1, workers=1)
    assert slope.estimate == pytest.approx((chance(1501) - chance(1499)) / 2, abs=4e-6)


def test_the_age_of_a_renewal_process_has_its_law():
    transitions = [move("lamp.off", "lamp.off", after="gamma(2, 1)")]
    model = build(components=LAMP, transitions=transitions)
    found = cdf(model, "final(since(lamp), 3)", at=[1], eps=0.002, seed=1, workers=1)
    density = lambda s: (1 - math.exp(-2 * s)) / 2 * stats.gamma.sf(3 - s, 2)  # noqa: E731
    assert found.results[0].estimate == pytest.approx(integrate.quad(density, 2, 3)[0], abs=0.008)


def test_python_functions_see_components():
    model = build(
        indices={"i": ["left", "right"]},
        components={"tap[i]": ["shut", "open"]},
        initial={"level": 0, "tap[right]": "open"},
        equations={"dlevel": lambda s: (s.tap[0].open + 2 * s.tap[1].open) * s.dt},
        transitions=[move("tap[i].shut", "tap[i].open", after=lambda s: 1 + s.i)],
    )
    assert not model.warnings
    assert exactly(model, "final(level, 3)") == [8]


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([move("lamp.off", "lamp.on", after="normal(0, 1)")], "transition 1 .*time is negative"),
        (
            [move("lamp.off", "lamp.on", after=0), move("lamp.on", "lamp.off", after=0)],
            "transition . .*fires endlessly[^`]*`after` above 0",
        ),
        (
            [{"after": 0.5, "to": {"lamp.on": "t", "lamp.off": "t / 2"}}],
            "transition 1 .*must be at least 0 and sum to 1",
        ),
    ],
)
def test_a_fault_that_shows_only_on_a_path_names_its_transition(transitions, message):
    with pytest.raises(SimulationError, match=message):
        check(build(components=LAMP, transitions=transitions), "P=? [ F<=1 t > 2 ]", seed=1)


@pytest.mark.parametrize("part", ["u", "mode"])
def test_since_in_a_time_is_that_after_the_move(part):
    a, b, c = (f"u.{mode}" if part == "u" else mode for mode in "abc")
    transitions = [move(a, b, after=f"5 + since({part})"), move(b, c, after=f"1 + since({part})")]
    tables = {"components": {"u": [*"abc"]}}
    if part == "mode":
        tables = {"initial": {"mode": "a"}, "modes": {mode: {} for mode in "abc"}}
    model = build(**tables, transitions=transitions)
    assert exactly(model, f"hitting_time({c if part == 'u' else 'mode == c'})") == [6]


def test_since_in_a_first_time_is_0_on_every_path():
    transitions = [move("lamp.off", "lamp.on", after="uniform(0, 1) + since(lamp)")]
    model = build(components=LAMP, transitions=transitions)
    assert_right(model, "E=? [ integral(lamp.off, 3) ]", 0.5, 0.002)


def test_a_transition_named_none_counts_no_unnamed_ones():
    model = build(components=LAMP, transitions=[{"name": "None", "every": 1}, {"every": 0.3}])
    assert exactly(model, "count(None, 2.5)") == [2]


def test_upon_and_count_agree_on_what_happens_at_time_0():
    transitions = [
        move("lamp.off", "lamp.on", when="since(lamp) >= 1 | t <= 0"),
        move("lamp.on", "lamp.off", after=1),
        {"name": "lit", "upon": "lamp.on"},
        {"name": "risen", "upon": "sin(t) > 0"},
    ]
    model = build(components=LAMP, transitions=transitions)
    asked = (f"count({each}, 7)" for each in ("lit", "lamp.on", "risen", "sin(t) > 0"))
    assert exactly(model, *asked) == [3, 3, 1, 1]


@pytest.mark.parametrize(
    ("keys", "is_refused"),
    [
        ({"to": "lamp.on"}, True),
        (move(["lamp.off", "lamp.on"], "lamp.on"), True),
        (move("lamp.off", {"lamp.off": 0.5, "lamp.on": 0.5}), True),
        (move("lamp.off", "lamp.on"), False),
        ({"to": "lamp.on", "upon": "x > 0.5 & lamp.off"}, False),
    ],
)
def test_a_noisy_upon_escapes_by_a_move_only_if_that_ends_its_watch(keys, is_refused):
    tables = {"initial": {"x": 0}, "equations": {"dx": "dW"}, "components": LAMP}
    tables["transitions"] = [{"upon": "x > 0.5", **keys}]
    if is_refused:
        with pytest.raises(ModelError, match="two thresholds"):
            build(**tables)
    else:
        assert_right(build(**tables), "P=? [ F<=1 lamp.on ]", reaches(0.5, 1), 0.005)


@pytest.mark.parametrize(
    ("time", "needs_a_check"),
    [
        *((time, False) for time in ("beta(2, 3)", "binomial(4, 0.5)", "rayleigh(1)")),
        *((time, False) for time in ("truncated(normal(1, 2), 0, 5)", "uniform(beta(1, 1), 2)")),
        ("truncated(gamma(2, 1), -1, 5)", False),
        *((time, True) for time in ("truncated(normal(1, 2), -1, 5)", "uniform(-1, 2)")),
        ("laplace(5, 1)", True),
    ],
)
def test_only_a_time_that_may_be_negative_is_checked_on_each_path(time, needs_a_check):
    model = build(components=LAMP, transitions=[move("lamp.off", "lamp.on", after=time)])
    assert any(transition.fault for transition in model.transitions) == needs_a_check


@pytest.mark.parametrize("values", [3, "N", ["pump", "fan", "valve"]])
def test_an_index_may_be_given_as_another(values):
    model = build(parameters={"N": 3}, indices={"j": "i", "i": values}, components=LAMP)
    assert model.vocabulary.indices == {"i": 3, "j": 3}
