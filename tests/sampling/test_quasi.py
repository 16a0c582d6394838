"""Quasi-random samples give the right answer with an error bar that holds, and in fewer samples."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest
from known import OTHERS, Phi, assert_right, single_mode
from scipy import stats

from mlmc_plugins import Coupled, Result, UsageError, cdf, check, sweep
from mlmc_plugins.drivers.level_statistics import LevelTerm
from mlmc_plugins.drivers.quasi_gain import Gain

ASIAN = next(case for case in OTHERS if case.name == "asian")
PRICE = single_mode({"S": 100}, dS="0.05 * S * dt + 0.2 * S * dW")
ABOVE_110 = Phi((0.03 - math.log(1.1)) / 0.2)


def gain(result):
    return max(level.quasi_gain or 0 for level in result.levels)


def test_an_asian_call_takes_a_small_part_of_the_plain_samples():
    result = assert_right(ASIAN.model(), ASIAN.text, ASIAN.truth, 0.002)
    plain_paths = result.levels[0].variance / 0.002**2
    assert result.cost < plain_paths / 10
    assert "Sobol' points cut the variance" in str(result)
    assert Result.from_dict(json.loads(json.dumps(result.to_dict()))) == result


def test_start_values_of_every_law_keep_their_means():
    laws = "uniform(0, 2) normal(1, 1) exponential(1) gamma(0.5, 2) poisson(40) bernoulli(0.3)"
    draws = laws.replace(", ", ",").split()
    model = single_mode(dict(zip("abcefg", draws, strict=True)))
    result = assert_right(model, "E=? [ final(a + b + c + e + f + g, 1) ]", 44.3, 0.01)
    assert gain(result) > 2


def test_a_direction_is_learnt_across_many_start_values():
    names = [f"x{i}" for i in range(20)]
    model = single_mode(dict.fromkeys(names, "normal(0, 1)"))
    text = f"P=? [ final({' + '.join(names)}, 1) > 3 ]"
    assert gain(assert_right(model, text, Phi(-3 / 20**0.5), 2e-4)) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "truth", "eps"),
    [
        ("P=? [ final(x, 1) > 1.3 ]", Phi(-1.3), 3e-4),
        ("P=? [ final(x, 1) > 3.2 ]", Phi(-3.2), 3e-5),
        ("P=? [ final(x^2 + y^2, 1) < 1 ]", 1 - math.exp(-0.5), 1e-3),
        ("E=? [ final(exp(0.8 * x), 1) ]", math.exp(0.32), 2e-3),
    ],
)
def test_the_interval_holds_where_the_scramblings_means_are_far_from_normal(text, truth, eps):
    """In one dimension an indicator's means take two values, and a skewed payoff's are skewed."""
    model, runs = single_mode({"x": 0, "y": 0}, dx="dW1", dy="dW2"), 60
    results = [check(model, text, eps=eps, seed=seed, workers=1) for seed in range(runs)]
    assert {r.status for r in results} == {"converged"}
    assert np.median([*map(gain, results)]) > 2
    missed = sum(not r.interval[0] <= truth <= r.interval[1] for r in results)
    assert missed <= stats.binom.ppf(0.999, runs, 0.05)
    squares = sum(((r.estimate - truth) / eps) ** 2 for r in results)
    assert squares <= stats.chi2.ppf(0.999, runs)


@dataclass
class Untraceable:
    """The Brownian coupling, in a form that must be called from Python."""

    traceable = False

    def couple(self, source):
        first, second = source.draw(), source.draw()
        return Coupled([(first, second)], [first.then(second)])


@pytest.mark.parametrize("coupling", ["brownian", "antithetic", "independent", Untraceable()])
def test_the_levels_telescope_over_spans_of_unequal_cells(coupling):
    text = "E=? [ final(S, 0.3) * final(S, 1) / 1e4 ]"
    truth = math.exp(0.05 * 1.3 + 0.04 * 0.3)
    options = {"coupling": coupling, "stepper": "euler", "quasi": "on"}
    assert gain(assert_right(PRICE, text, truth, 3e-3, **options)) > 2


def test_a_conditional_mean_and_a_distribution_function_gain_too():
    model = single_mode({"x": 0}, dx="dW")
    truth = math.sqrt(2 / math.pi)
    assert gain(assert_right(model, "E=? [ final(x, 1) given final(x, 1) > 0 ]", truth, 5e-4)) > 10
    found = cdf(model, "final(x, 1)", at=[-1, 0.5], eps=1e-4, seed=1, workers=1)
    assert [r.estimate for r in found.results] == pytest.approx([Phi(-1), Phi(0.5)], abs=4e-4)
    assert all(gain(r) > 10 for r in found.results)


def test_auto_gives_them_up_where_they_do_not_pay_and_on_does_not():
    """The noise has no part in this outcome, and the time of a jump is never quasi-random."""
    model = single_mode({"x": 0, "n": 0}, {"rate": 1, "reset": {"n": "n + 1"}}, dx="dW")
    text, truth = "P=? [ final(n + 0 * x, 1) >= 1 ]", 1 - math.exp(-1)
    counts = {
        quasi: assert_right(model, text, truth, 5e-4, quasi=quasi).levels[0].samples
        for quasi in ("auto", "on")
    }
    assert counts["on"] % 2**14 == 0 != counts["auto"] % 2**14


def test_off_and_the_other_methods_take_plain_samples():
    text = "P=? [ final(S, 1) > 110 ]"
    results = [
        assert_right(PRICE, text, ABOVE_110, 0.01, quasi="off"),
        check(PRICE, text, method="fixed", steps=4, samples=1000, seed=1),
    ]
    assert all(gain(r) == 0 and "Sobol'" not in str(r) for r in results)
    with pytest.raises(UsageError, match="the method fixed takes plain random numbers"):
        check(PRICE, text, method="fixed", steps=4, samples=1000, quasi="on")
    with pytest.raises(UsageError, match="quasi must be one of auto, on, off"):
        check(PRICE, text, quasi=True)


def test_workers_and_a_checkpoint_change_nothing(tmp_path):
    def run(**options):
        return check(ASIAN.model(), ASIAN.text, eps=0.002, seed=1, **options)

    alone = run(workers=1)
    assert run(workers=2).levels == alone.levels
    assert run(workers=1, checkpoint=tmp_path / "run.json").levels == alone.levels
    assert run(workers=1, checkpoint=tmp_path / "run.json").levels == alone.levels


def test_plain_samples_in_a_checkpoint_can_be_continued_with_quasi_random_ones(tmp_path):
    options = {"checkpoint": tmp_path / "run.json"}
    text = "P=? [ final(S, 1) > 110 ]"
    assert_right(PRICE, text, ABOVE_110, 0.01, quasi="off", **options)
    assert gain(assert_right(PRICE, text, ABOVE_110, 5e-4, **options)) > 2


def test_a_sweep_uses_them_at_every_point():
    found = sweep("gbm", "P=? [ final(S, 1) > 110 ]", vary={"r": [0.05, 0.06]}, seed=1, workers=1)
    assert all(gain(result) > 2 for result in found.results)


def test_the_integral_of_a_brownian_motion_has_its_whole_variance_on_every_level():
    """The trapezoid rule would give the first level the variance 1/4, and not 1/3."""
    result = assert_right(single_mode({"x": 0}, dx="dW"), "E=? [ integral(x, 1)^2 ]", 1 / 3, 1e-4)
    assert result.levels[0].mean == pytest.approx(1 / 3, abs=4e-4)


def test_the_noise_never_makes_the_integral_of_a_square_negative():
    model = single_mode({"x": 0}, dx="dW")
    truth = 1 / np.sqrt(np.cosh(np.sqrt(2)))  # Cameron and Martin's formula.
    text = "E=? [ exp(-sqrt(integral(x^2, 1))^2) ]"
    assert not assert_right(model, text, truth, 3e-4).warnings


@pytest.mark.parametrize("error", [0.02, 0.0085, 0.005, 1e-4])
def test_the_count_for_an_error_is_the_least_that_reaches_it(error):
    term = LevelTerm(0, 1, 1e4, 8192, 1, 0, Gain(100, 8192, 1, 20_000))
    count = term.count_for(error)
    assert term.variance_with(1.001 * count) <= error**2 <= term.variance_with(0.999 * count)
