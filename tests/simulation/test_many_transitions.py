"""Networks that are large enough to be served from tables, each checked against a known law."""

import math
from dataclasses import replace

import numpy as np
import pytest
from sampling.sampling_helpers import sampler_of
from scipy.linalg import expm
from scipy.stats import binom, poisson

from hybrid_models import build
from mlmc_plugins import SimulationError, check
from mlmc_plugins.compiler.traversal import flattened
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import _compiled, compiled
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.inputs import GivenInputs
from mlmc_plugins.simulation.tabulation import Tabulation

SPECIES = 60


@pytest.fixture(autouse=True)
def early_queue(monkeypatch):
    """Use the queue from about 70 rates on, which keeps these models quick to build."""
    monkeypatch.setattr(Tabulation, "cost_by_the_direct_method", 1.0)


def ring(*others, species=SPECIES, initial=None, **tables):
    """Each molecule of X[i] moves on at the rate k (1 + i / 10), or decays. X0 is fed."""
    transitions = [{"rate": 8, "reset": {"X0": "X0 + 1"}}]
    for i in range(species):
        x, y = f"X{i}", f"X{(i + 1) % species}"
        transitions += [
            {"rate": f"k * {1 + i / 10} * {x}", "reset": {x: f"{x} - 1", y: f"{y} + 1"}},
            {"rate": f"{x} / {3 + i}", "reset": {x: f"{x} - 1"}},
        ]
    return build(
        parameters={"k": 2},
        initial={f"X{i}": 0 for i in range(species)} | (initial or {}),
        transitions=[*transitions, *others],
        **tables,
    )


def ring_means(time, k=2):
    """Return the means of the ring's counts, which are independent Poisson variables."""
    matrix = np.zeros((SPECIES + 1, SPECIES + 1))
    matrix[0, -1] = 8
    for i in range(SPECIES):
        matrix[(i + 1) % SPECIES, i] = k * (1 + i / 10)
        matrix[i, i] = -k * (1 + i / 10) - 1 / (3 + i)
    return expm(time * matrix)[:-1, -1]


def assert_right(model, text, truth, samples=4000, **options):
    result = check(model, text, method="fixed", steps=1, samples=samples, seed=1, **options)
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)


def path_program_of(model, text):
    return compiled(sampler_of(model, text).job.recipe)[0]


def statements_of(model, text):
    passes = path_program_of(model, text).program.passes
    return sum(len([*flattened(each.body)]) for each in passes)


def assert_is_queued(model, text):
    own, scheme = path_program_of(model, text), sampler_of(model, text).job.recipe.scheme
    tabulation = Tabulation(own.path, own.inputs, scheme, own.watched)
    assert tabulation.effects.members
    assert tabulation.rates.members


@pytest.mark.parametrize("k", [2, 1.5])
def test_a_network_of_conversions_has_poisson_counts(k):
    text = "P=? [ final(X3 + X4, 2) >= 3 ]"
    assert_is_queued(ring(), text)
    assert_right(ring(), text, poisson.sf(2, ring_means(2, k)[3:5].sum()), parameters={"k": k})


def test_queued_shared_and_own_hazards_run_side_by_side():
    """X0 gets three more feeds: two with shapes of their own, and one that stops at t = 1."""
    rates = ["2 * Y^2", "sqrt(Y)", "t < 1 ? 5 : 0"]
    model = ring(*({"rate": rate, "reset": {"X0": "X0 + 1"}} for rate in rates), initial={"Y": 1})
    means = (11 * ring_means(1.2) + 5 * (ring_means(1.2) - ring_means(0.2))) / 8
    assert_right(model, "P=? [ final(X0 + X1, 1.2) >= 9 ]", poisson.sf(8, means[:2].sum()))


def test_the_code_does_not_grow_with_the_network():
    text = "P=? [ F<=2 X3 >= 3 ]"
    assert statements_of(ring(species=150), text) == statements_of(ring(), text)


def mixed_network():
    """It has every order of mass action, Hill functions, bursts, fractions, modes and a guard."""
    random, transitions = np.random.default_rng(1), []
    for i in range(90):
        a, b, c = (f"S{j}" for j in random.choice(45, 3, replace=False))
        k, level = random.uniform(0.5, 1.5), f"L{i // 9 % 5}"
        rate, reset = [
            (k, {a: f"{a} + poisson({k})"}),
            (f"{k} * {a}", {a: f"{a} - 1"}),
            (f"{k / 9} * {a} * {b}", {a: f"{a} - 1", b: f"{b} - 1", c: f"{c} + 1"}),
            (f"{k / 9} * {a} * ({a} - 1)", {a: f"{a} - 2", b: f"{b} + 1"}),
            (f"{a} / ({k} + {a})", {a: f"{a} - 1", b: f"{b} + 1"}),
            (f"{a}^{k + 1} / (9 + {a}^{k + 1})", {b: f"{b} + 1"}),
            (k, {a: b, b: a}),
            (f"{level} < 0.3 ? {k} : 0", {level: f"{level} + 0.1", a: f"{a} + 1"}),
            (k / 9, {}),
        ][i % 9]
        transitions.append({"rate": rate, "reset": reset})
        if not reset:
            transitions[-1] |= {"from": f"m{i % 2}", "to": {"m0": k / 2, "m1": 1 - k / 2}}
    transitions.append({"when": "S1 >= 5", "reset": {"S1": 0, "S2": "S2 + 2"}})
    initial = {f"S{j}": 3 for j in range(45)} | {f"L{j}": 0 for j in range(5)}
    initial |= {"mode": "m0", "S7": "poisson(3)"}
    return build(initial=initial, modes={"m0": {}, "m1": {}}, transitions=transitions)


@pytest.mark.slow
def test_tables_give_the_very_paths_that_written_out_transitions_do(monkeypatch):
    total = " + ".join(f"{j + 1} * S{j}" for j in range(45))
    text = f"P=? [ final({total} + L1 + (mode == m1), 2) > 2000 ]"

    def run(fewest_effects, cost_of_the_queue):
        monkeypatch.setattr(Tabulation, "fewest_effects", fewest_effects)
        monkeypatch.setattr(Tabulation, "cost_of_the_queue", cost_of_the_queue)
        monkeypatch.setattr(Tabulation, "cost_of_an_update", 0)
        _compiled.cache_clear()
        sampler = Sampler(replace(sampler_of(mixed_network(), text).job, has_variants=True))
        return sampler.paths.run(sampler.batch("lone", 0, 200), Budget())

    tabulated, written_out = run(0, 0), run(math.inf, math.inf)
    assert len(np.unique(tabulated.values)) > 100
    assert np.array_equal(tabulated.values, written_out.values)
    assert np.array_equal(tabulated.firings, written_out.firings)


@pytest.mark.slow
def test_a_sparse_network_is_run_whole_with_no_error_from_its_steps():
    """Its species look like the units of a population, which exchanges would serve less well."""
    hop = {"X[i]": "X[i] - 1", "X[mod(i + 1, 200)]": "X[mod(i + 1, 200)] + 1"}
    model = build(
        indices={"i": 200},
        initial={"X[i]": 10},
        transitions=[{"rate": "X[i]", "reset": hop}],
    )
    result = check(model, "P=? [ final(X[0], 0.5) >= 12 ]", eps=0.1, seed=1, workers=1)
    # Each molecule has made a Poisson number of hops, so the count is a sum of binomial ones.
    law = [1.0]
    for hops in range(12):
        law = np.convolve(law, binom.pmf(range(11), 10, poisson.pmf(hops, 0.5)))
    assert result.errors.bias == 0
    assert result.estimate == pytest.approx(law[12:].sum(), abs=4 * result.errors.sampling)


def test_a_chain_of_many_modes_is_passed_at_the_steps_of_a_poisson_process():
    model = build(
        initial={"mode": "m0", "x": 0},
        modes={f"m{i}": {} for i in range(121)},
        transitions=[
            {"from": f"m{i}", "to": f"m{i + 1}", "rate": 50, "reset": {"x": i + 1}}
            for i in range(120)
        ],
    )
    text = "P=? [ final(x, 2) >= 105 ]"
    assert_is_queued(model, text)
    assert_right(model, text, poisson.sf(104, 100))


def test_very_fast_transitions_race_fairly_late_in_a_path():
    """Their waits are far below the rounding error of the time."""
    others = [
        {"rate": "1.0 * idle", "reset": {"idle": "idle - 1", "ready": "ready + 1"}},
        {"rate": "1e20 * ready", "reset": {"ready": "ready - 1", "first": "first + 1"}},
        {"rate": "3e20 * ready", "reset": {"ready": "ready - 1", "X0": "X0 + 1"}},
    ]
    model = ring(*others, initial={"idle": 1, "ready": 0, "first": 0})
    assert_right(model, "P=? [ final(first, 2) == 1 ]", (1 - math.exp(-2)) / 4)


def test_more_firings_in_an_instant_than_are_noted_still_update_every_rate():
    """At t = 1 a chain of guards puts one molecule into each of twelve species, one by one."""
    others = [
        {"when": f"t >= 1 & n == {i}", "reset": {"n": i + 1, f"X{20 + i}": f"X{20 + i} + 1"}}
        for i in range(12)
    ]
    model = ring(*others, initial={"n": 0})
    matrix = np.diag([-2 * (1 + i / 10) - 1 / (3 + i) for i in range(20, 32)])
    matrix += np.diag([2 * (1 + i / 10) for i in range(20, 31)], -1)
    is_empty = np.prod(1 - expm(0.1 * matrix)[-1])
    assert_right(model, "P=? [ final(X31, 1.1) == 0 ]", is_empty)


def test_an_improper_rate_in_the_queue_is_named():
    leak = {"rate": "0.5 * Y", "reset": {"Y": "Y - 2"}}
    with pytest.raises(SimulationError, match=r"transition 122 .* has the rate -0\.5"):
        check(ring(leak, initial={"Y": 1}), "P=? [ final(Y, 9) < 0 ]", seed=1, workers=1)


def test_stressed_paths_of_a_network_have_the_plain_mean():
    bursts = [{"rate": 1, "reset": {f"Y{i}": f"Y{i} + uniform(0, {i + 1})"}} for i in range(3)]
    model = ring(*bursts, initial={f"Y{i}": 0 for i in range(3)})
    sampler, paths = sampler_of(model, "E=? [ final(X1 + Y1 + Y2, 1) ]"), 8000
    sources = sampler.paths.sources
    assert [s.transition for s in sources if s.kind == "uniform"] == [121, 122, 123]
    strengths = {("hazard", 0): 0.8, ("hazard", 1): 1.3, ("hazard", 122): 0.6, ("uniform", 123): 1}
    row = [0.0, 0.8, 0.3, *(strengths.get(s, s.kind == "hazard") for s in sources)]
    inputs = GivenInputs(np.array([1, len(row), 1e6]), np.tile(np.array(row, float), (paths, 1)))
    batch = replace(sampler.batch("search", 0, paths), inputs=inputs)
    (values,), log_weights, endings, *_ = sampler.stressed(batch, Budget())
    weighted, truth = values * np.exp(log_weights), ring_means(1)[1] + 1 + 1.5
    assert not endings.any()
    assert values.mean() > truth + 0.5
    assert weighted.mean() == pytest.approx(truth, abs=4 * weighted.std() / math.sqrt(paths))


@pytest.mark.slow
def test_a_network_that_drives_a_diffusion_has_the_right_mean():
    """The mean of y is a weighted integral of that of X1."""
    model = ring(initial={"y": 0}, equations={"dy": "(X1 - y) * dt + 0.1 * dW"})
    times = np.linspace(0, 1, 201)
    truth = np.trapezoid([math.exp(s - 1) * ring_means(s)[1] for s in times], times)
    assert_is_queued(model, "E=? [ final(y, 1) ]")
    result = check(model, "E=? [ final(y, 1) ]", eps=0.005, seed=1, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(truth, abs=4 * 0.005)
