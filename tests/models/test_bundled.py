"""The bundled models load, and can be printed as files."""

import pytest
from models.model_helpers import load_text, meaning, value

from hybrid_models import ModelError, bundled, load
from mlmc_plugins import simulate


@pytest.mark.parametrize("name", bundled.names())
def test_the_printed_file_is_the_model(tmp_path, name):
    model, copy = load(name), load_text(tmp_path, bundled.text(name))
    assert (model.source, model.description, model.warnings) == (name, bundled.describe(name), ())
    assert meaning(copy)[3:] == meaning(model)[3:]
    assert copy.parameters.items() <= model.parameters.items()


def test_the_tank_s_definitions_follow_its_components():
    (path,) = simulate("tank", horizon=3000, paths=1, steps=1, seed=1)
    signs = {"idle": 0, "drain": 1, "fill": -1}
    assert path.values["acted_at"].tolist() == [signs[mode] for mode in path.components["control"]]
    states = zip(path.components["unit[1]"], path.values["stuck2"].tolist(), strict=True)
    assert set(states) - {("on", 1), ("off", 1)} == {("ok", 0)}
    assert path.values["stuck2"][-1] == 1


def test_an_unknown_name_is_refused():
    with pytest.raises(ModelError, match="Did you mean 'relay'"):
        bundled.text("rely")


def test_the_population_grows_linearly_and_can_be_loaded_again():
    model = load("population", {"N": "30", "limit": "N * 10"})
    assert (len(model.modes), len(model.variables), len(model.transitions)) == (1, 60, 60)
    assert len({model.parameters[f"C_{i}"] for i in range(1, 31)}) == 30
    assert model.overrides == {"N": 30, "limit": 300}
    assert meaning(load(model.source, model.overrides)) == meaning(model)


@pytest.mark.parametrize(("on", "mode"), [(0, "off"), (1, "on")])
def test_without_spread_each_unit_is_the_thermostat(on, mode):
    many, one = load("population", {"N": 2, "spread": 0}), load("thermostat")
    running, single = many.modes["running"], one.modes[mode]
    assert [value(many, many.initial[v]) for v in many.variables] == [20, 0, 20, 0]
    pairs = [
        (running.drift["theta_2"], single.drift["theta"]),
        (running.diffusion["theta_2", "dW_2"], single.diffusion["theta", "dW"]),
        (many.transitions[2 + on].when, one.transitions[on].when),
    ]
    for theta in (19.75, 19.76, 20.24, 20.25):
        for ours, theirs in pairs:
            expected = value(one, theirs, theta=theta)
            assert value(many, ours, theta_2=theta, on_2=on) == pytest.approx(expected)


@pytest.mark.parametrize("size", [0, 2.5, 10**6])
def test_a_bad_size_is_refused(size):
    with pytest.raises(ModelError, match="whole number"):
        load("population", {"N": size})
