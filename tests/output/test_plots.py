"""These tests check what the plots contain."""

from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from hybrid_models import build, load
from mlmc_plugins import UsageError, cdf, check, diagnose, plots, simulate, solve, sweep
from mlmc_plugins.output import figures

pytestmark = pytest.mark.filterwarnings("error")
QUICK = {"seed": 1, "workers": 1}


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_paths_are_coloured_by_mode_among_guards_and_the_unsafe_set():
    ax, settings = Figure().subplots(), dict(dict.items(mpl.rcParams))
    assert plots.paths(simulate("thermostat", steps=64, seed=1), ax=ax) is ax
    assert labels(ax) == ["off", "on", "transition", "guard", "unsafe"]
    assert sorted(line.get_ydata()[0] for line in ax.lines) == pytest.approx([19.75, 20.25, 20.3])
    off, on = (c for c in ax.collections if isinstance(c, LineCollection))
    assert np.concatenate(off.get_segments())[:, 1].max() == pytest.approx(20.25)
    assert not np.array_equal(off.get_color(), on.get_color())
    (shade,) = (c for c in ax.collections if isinstance(c, PolyCollection))
    assert shade.get_paths()[0].vertices[:, 1].min() == pytest.approx(20.3)
    assert dict(dict.items(mpl.rcParams)) == settings


def test_many_modes_with_odd_names():
    names = ["$x^$", "_hidden", *(f"m{i}" for i in range(10))]
    ring = build(
        initial={"mode": names[0], "x": 0},
        modes={name: {"dx": "dt"} for name in names},
        transitions=[
            {"from": a, "to": b, "when": "x >= 1", "reset": {"x": 0}}
            for a, b in zip(names, names[1:] + names[:1], strict=True)
        ],
        name="$y_$",
    )
    figure = figures.of_simulation(simulate(ring, horizon=12, paths=1, steps=24))
    assert labels(figure.axes[0]) == [*names[:7], "other modes", "transition", "guard"]
    assert figures.rendered(figure, "png")


def test_many_variables():
    found = simulate(load("population", {"N": 3}), paths=2, steps=16, seed=1)
    figure = figures.of_simulation(found)
    assert len(figure.axes) == 4
    assert figure.get_suptitle().endswith("(4 of 6 variables)")
    assert [ax.get_ylabel() for ax in figures.of_simulation(found, ["on_3"]).axes] == ["on_3"]
    with pytest.raises(UsageError, match="no variable 'theta'"):
        plots.paths(found, "theta")


def test_the_band_is_the_intervals():
    found = cdf("gbm", "final(S, 1)", eps=0.02, **QUICK)
    ax = plots.distribution(found, ax=Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == [r.estimate for r in found.results]
    corners = set(map(tuple, ax.collections[0].get_paths()[0].vertices))
    pairs = zip(found.points, found.results, strict=True)
    assert corners == {(s, end) for s, r in pairs for end in r.interval}


def test_convergence_and_levels():
    found = diagnose("gbm", "E=? [ final(S, 1) ]", levels=3, samples=500, **QUICK)
    variance = plots.convergence(found, axes=Figure().subplots(2, 3))[1]
    corrections = [row.correction_variance for row in found.levels[1:]]
    assert list(variance.lines[1].get_ydata()[1:]) == corrections
    result = check("gbm", eps=0.02, **QUICK)
    samples = plots.levels(result, axes=Figure().subplots(1, 3))[2]
    drawn = np.nansum([line.get_ydata() for line in samples.lines], axis=0)
    assert drawn.tolist() == [k.samples for k in result.levels]
    with pytest.raises(UsageError, match=r"subplots\(1, 3\)"):
        plots.levels(result, axes=Figure().subplots(2))


def test_empty_panels_say_why():
    still = build(initial={"x": 1}, modes={"m": {"dx": "-x * dt"}})
    no_spread = figures.of_diagnosis(diagnose(still, "E=? [ final(x, 1) ]", levels=3, **QUICK))
    no_samples = figures.of_results([check("gbm", max_cost=1, **QUICK)])
    for figure, notice in ((no_spread, "all zero"), (no_samples, "no values")):
        assert [text.get_text() for text in figure.axes[1].texts] == [notice]
        assert figures.rendered(figure, "png")


def test_without_axes_a_pyplot_figure_is_made():
    import matplotlib.pyplot as plt

    ax = plots.paths(simulate("gbm", steps=4, seed=1))
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_a_single_level_is_drawn_as_its_errors():
    result = check("brownian", "P=? [ F<=1 x >= 1 ]", eps=0.01, **QUICK)
    (ax,) = figures.of_results([result]).axes
    assert [bar.get_width() for bar in ax.patches] == [result.rmse, result.rmse]
    assert labels(ax) == ["eps"]


@pytest.mark.parametrize(("bound", "scale"), [(0.99, "logit"), (0.5, "linear")])
def test_a_solutions_scale_suits_its_bound(bound, scale):
    text = f"P>={bound} [ G<=1 theta <= limit ]"
    found = solve("thermostat", text, parameter="limit", between=(20.25, 21), eps=0.02, **QUICK)
    assert plots.solution(found, ax=Figure().subplots()).get_yscale() == scale


@pytest.mark.parametrize(("low", "scale"), [(0.0, "linear"), (4e-4, "log")])
def test_a_sweep_is_logarithmic_only_if_its_small_values_are_known(low, scale):
    found = sweep("thermostat", vary={"limit": [20.3, 20.4]}, eps=0.02, **QUICK)
    small = replace(found[0], estimate=5e-4, interval=(low, 0.03))
    ax = plots.sweep(replace(found, results=(small, found[1])), ax=Figure().subplots())
    assert ax.get_yscale() == scale
