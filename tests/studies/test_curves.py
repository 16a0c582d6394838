"""Curves over a time or a threshold, whose points come from one set of paths."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cli.cli_helpers import mlmc as run
from matplotlib.figure import Figure
from scipy.stats import norm, poisson

import mlmc_plugins as mlmc
from hybrid_models import build
from mlmc_plugins import plots
from mlmc_plugins.api.monotone import as_monotone
from mlmc_plugins.api.session import Session
from mlmc_plugins.diagnostics.margin import counts_of, empty_margin, sign_margins
from mlmc_plugins.diagnostics.thresholds import Thresholds
from mlmc_plugins.errors import UsageError
from mlmc_plugins.moments import Moments

with (Path(__file__).parents[1] / "curves.tsv").open() as file:
    ROWS = [*csv.DictReader(file, delimiter="\t")]

OPTIONS = {"seed": 1, "workers": 1}
COUNTER = build(
    parameters={"rate": 2},
    initial={"n": 0},
    transitions=[{"rate": "rate", "reset": {"n": "n + 1"}}],
)
RAMP = build(initial={"x": 1000}, equations={"dx": "0.1 * dt"})


def assert_agree(results, truths):
    for result, truth in zip(results, truths, strict=True):
        assert result.status == "converged", result.warnings
        assert abs(result.estimate - truth) <= 4 * result.rmse + 1e-9, result.point


def assert_share_paths(results):
    assert len({(r.cost, r.seconds) for r in results}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=[row["property"] for row in ROWS])
def test_the_curves_with_known_values(row):
    name, values = row["vary"].split("=")
    curve = mlmc.sweep(
        row["model"],
        row["property"],
        vary={name: values},
        points=int(row["points"]),
        parameters=dict([row["set"].split("=")]) if row["set"] else {},
        eps=float(row["eps"]),
        **OPTIONS,
    )
    truths = [*map(float, row["values"].split(","))]
    assert_agree(curve, truths)
    assert_share_paths(curve)
    estimates = [result.estimate for result in curve]
    assert estimates == sorted(estimates, reverse=truths[0] > truths[-1])
    assert name != "T" or curve[0].rmse < 1e-12
    assert curve.times == (("T",) if name == "T" else ())


def test_the_moments_of_a_markov_chain_come_from_one_curve_for_each_rate():
    texts = ["E=? [ final(n, T) ]", "E=? [ final(n^2, T) ]"]
    curve = mlmc.sweep(
        COUNTER, texts, vary={"T": [0, 0.5, 1, 1.5, 2], "rate": [1, 2]}, eps=0.05, **OPTIONS
    )
    means = [r.point["T"] * r.point["rate"] for r in curve]
    assert_agree(curve, means[:10] + [m + m * m for m in means[10:]])
    assert_share_paths([r for r in curve if r.point["rate"] == 2])
    assert [r.property for r in curve] == [texts[0]] * 10 + [texts[1]] * 10


def test_a_time_and_a_threshold_vary_together():
    text, vary = "P=? [ F<=T n >= c ]", {"T": [0, 0.5, 1, 2], "c": [0, 1, 3]}
    curve = mlmc.sweep(COUNTER, text, vary=vary, eps=0.005, **OPTIONS)
    assert_agree(curve, [poisson.sf(r.point["c"] - 1, 2 * r.point["T"]) for r in curve])
    assert_share_paths(curve)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("P=? [ F<=T x >= 1000.3 ]", [0, 0, 0, 1, 1]),
        ("P=? [ F<=T x > 1000.3 ]", [0, 0, 0, 0, 1]),
        ("P=? [ G<=T x <= 1000 ]", [1, 0, 0, 0, 0]),
        ("P=? [ x < 1000.25 U<=T t >= 2 ]", [0, 0, 1, 1, 1]),
        ("E=? [ average(x - 1000, T) ]", [0, 0.05, 0.1, 0.15, 0.2]),
    ],
)
def test_the_last_instant_of_each_window_counts_as_it_does_alone(text, truth):
    assert_agree(mlmc.sweep(RAMP, text, vary={"T": "0:4"}, points=5, **OPTIONS), truth)


@pytest.mark.parametrize("relation", ["<", "<=", ">", ">="])
def test_a_histogram_gives_the_time_spent_beyond_each_threshold(relation):
    text = f"E=? [ integral(n {relation} c, 1) ]"
    curve = mlmc.sweep(COUNTER, text, vary={"c": "0:4"}, points=5, eps=0.005, **OPTIONS)
    # The time spent at k up to the time 1 has the mean P(N(1) > k) / rate.
    at = poisson.sf(np.arange(30), 2) / 2
    holds = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}[relation]
    assert_agree(curve, [at[holds(np.arange(30), c)].sum() for c in range(5)])


def test_paths_that_are_settled_early_still_serve_a_conditional_curve():
    text = "E=? [ final(n, T) given G<=2 n <= 1 ]"
    curve = mlmc.sweep(COUNTER, text, vary={"T": "0.5:2"}, points=4, eps=0.01, **OPTIONS)
    assert_agree(curve, [0.8 * r.point["T"] / 2 for r in curve])
    assert_share_paths(curve)


def test_the_properties_of_one_check_share_paths_if_only_their_times_differ():
    times = [0.5, 1, 1.5, 2]
    found = mlmc.check(COUNTER, [f"P=? [ G<={t} n < 3 ]" for t in times], eps=0.005, **OPTIONS)
    assert_agree(found, poisson.cdf(2, 2 * np.array(times)))
    assert_share_paths(found)


@pytest.mark.slow
def test_rare_points_are_split_and_the_others_share_paths():
    text, times = "P=? [ F<=T n >= 12 ]", [0.5, 0.6, 5, 6]
    curve = mlmc.sweep(COUNTER, text, vary={"T": times}, rel_eps=0.1, **OPTIONS)
    assert_agree(curve, poisson.sf(11, 2 * np.array(times)))
    assert [r.rare is not None for r in curve] == [True, True, False, False]
    assert_share_paths(curve[2:])


def test_a_checkpoint_resumes_a_curve_and_serves_no_other_values(tmp_path):
    def curve(values):
        options = {"eps": 0.02, "checkpoint": tmp_path / "curve.json", **OPTIONS}
        return mlmc.sweep(COUNTER, "E=? [ final(n, T) ]", vary={"T": values}, **options)

    first, again, other = curve("0:1"), curve("0:1"), curve("0:2")
    assert [(r.estimate, r.cost) for r in again] == [(r.estimate, r.cost) for r in first]
    assert_agree(other, [2 * r.point["T"] for r in other])


def test_a_point_that_is_not_valid_fails_alone():
    curve = mlmc.sweep(COUNTER, "P=? [ F<=T n > 0 ]", vary={"T": [-1, 1, 2]}, eps=0.01, **OPTIONS)
    assert curve[0].status == "failed"
    assert_agree(curve[1:], [1 - math.exp(-2), 1 - math.exp(-4)])


def test_a_name_that_nothing_has_is_refused():
    with pytest.raises(UsageError, match="no parameter 'time'"):
        mlmc.sweep("ou", "E=? [ final(x, 1) ]", vary={"time": "0:1"})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("P=? [ F<={} x > 1 ]", [0.1, 0.26, 0.26, 0.4]),
        ("P=? [ G<=1 x < {} ]", [0.1, 0.26, 0.26, 0.4]),
        ("S=? [ x <= {} ]", [0.1, 0.26, 0.26, 0.4]),
        ("E=? [ integral(x^2, {}) ]", [0.1, 0.26, 0.26, 0.4]),
        ("E=? [ -minimum(x, {}) ]", [0.1, 0.26, 0.26, 0.4]),
        ("E=? [ integral(x, {}) ]", [0.1, 0.3, 0.1, 0.4]),
        ("P=? [ final(x, {}) > 0 ]", [0.1, 0.3, 0.1, 0.4]),
        ("P=? [ F[{0}, {0} + 1] x > 1 ]", [0.1, 0.3, 0.1, 0.4]),
        ("P=? [ F<={0} x > {0} ]", [0.1, 0.3, 0.1, 0.4]),
    ],
)
def test_only_a_curve_that_must_be_monotone_is_made_so(text, expected):
    session = Session("ou", {}, ())
    questions = [session.read(text.format(k)) for k in range(1, 5)]
    blank = mlmc.check(RAMP, "E=? [ final(x, 1) ]", **OPTIONS)
    results = [
        replace(blank, estimate=p, rmse=error, interval=(p - error, p + error))
        for p, error in [(0.1, 0.01), (0.3, 0.01), (0.1, 0.02), (0.4, 0.01)]
    ]
    fitted = as_monotone(questions, results, session.functional)
    assert [r.estimate for r in fitted] == pytest.approx(expected)
    assert all(r.interval[0] <= r.estimate <= r.interval[1] for r in fitted)


def test_the_points_of_cdf_may_be_a_range():
    found = mlmc.cdf("ou", "final(x, 1)", at="-1:1", points=5, eps=0.01, **OPTIONS)
    assert found.points == (-1, -0.5, 0, 0.5, 1)
    assert_agree(found.results, norm.cdf(found.points, scale=math.sqrt(1 - math.exp(-2))))


def test_bands_have_the_mean_and_the_quantiles_of_a_normal_law():
    found = mlmc.simulate("ou", horizon=2, bands=True, paths=500, parameters={"start": 3}, seed=1)
    t, band = found.bands.t[::20], np.array(found.bands["x"])[:, ::20]
    mean, spread = 3 * np.exp(-t), np.sqrt(1 - np.exp(-2 * t))
    edge = norm.ppf(0.95)
    errors = np.array([1, *[math.sqrt(0.05 * 0.95) / norm.pdf(edge)] * 2]) / math.sqrt(500)
    truths = [mean, mean - edge * spread, mean + edge * spread]
    assert (abs(band - truths) <= 4 * np.outer(errors, spread)).all()


def test_bands_are_of_as_many_paths_as_are_given():
    model = build(initial={"x": "normal(0, 1)"}, equations={"dx": "dt"})
    options = {"horizon": 1, "bands": True, "steps": 1, "seed": 1}
    assert [mlmc.simulate(model, paths=n, **options).bands.paths for n in (3, 5)] == [3, 5]
    assert mlmc.simulate(model, **options).bands.paths == 2000
    last = run("simulate ou --horizon 2 --bands --paths 1 --seed 1").out.splitlines()[-1]
    _, mean, low, high = last.split(",")
    assert low == mean == high


def test_the_command_prints_or_plots_bands(tmp_path):
    command = "simulate ou --horizon 2 --bands --paths 20 --seed 1"
    heading, first, *rest = run(command).out.splitlines()
    assert (heading, first, len(rest)) == ("t,x_mean,x_low,x_high", "0.0,0.0,0.0,0.0", 100)
    run(f"{command} --plot {tmp_path / 'bands.svg'}")
    assert "5% to 95%" in (tmp_path / "bands.svg").read_text()


def test_a_curve_over_time_has_the_time_and_the_property_on_its_axes():
    text = "P=? [ F<=T x > 1000.3 ]"
    curve = mlmc.sweep(RAMP, text, vary={"T": "0:4"}, points=5, **OPTIONS)
    ax = plots.sweep(curve, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", text)


def test_the_time_0_meets_a_relative_accuracy():
    (start,) = mlmc.sweep("ou", "P=? [ F<=T x > 1 ]", vary={"T": [0]}, rel_eps=0.1, **OPTIONS)
    assert (start.estimate, start.status, start.warnings) == (0, "converged", ())


def test_the_margins_of_many_thresholds_are_those_of_each_alone():
    random, numbers = np.random.default_rng(1), np.array([1.0, -1.0, 0.0, 0.3, 2.0])
    fine = random.normal(size=400)
    coarse = fine + 0.2 * random.normal(size=400)
    fine[:20], coarse[10:30], fine[40:60], coarse[50:70] = np.inf, np.inf, 1.0, 1.0
    together = [*Thresholds(numbers, range(5)).counts("x", fine, coarse)]
    for point, number in enumerate(numbers):
        template = empty_margin("x", point=point)
        up, down, either = counts_of(*(sign_margins(template, v - number) for v in (fine, coarse)))
        found = together[3 * point : 3 * point + 3]
        assert [each[:-2] for each in found] == [up[:-2], down[:-2], either[:-2]]
        assert [*found[0][-2:], *found[1][-2:]] == pytest.approx([*up[-2:], *down[-2:]])


def test_the_moments_of_signs_are_those_of_any_values():
    columns = np.random.default_rng(1).integers(
        [[-1], [0], [1], [-1]], [[2], [2], [2], [1]], (4, 50)
    )
    columns = columns.astype(float)
    assert Moments.of_signs(columns).table == pytest.approx(Moments.of(columns).table)


def test_the_units_of_a_population_serve_a_curve_from_the_time_0():
    model = build(
        indices={"i": 20},
        initial={"up[i]": 1},
        transitions=[{"rate": "up[i]", "reset": {"up[i]": 0}}],
    )
    text = "E=? [ final(sum(up[i] for i), T) + integral(sum(up[i] for i), T) ]"
    curve = mlmc.sweep(model, text, vary={"T": "0:2"}, points=5, eps=0.05, **OPTIONS)
    assert_agree(curve, [20] * 5)
