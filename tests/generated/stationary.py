"""Markov chains and one-dimensional diffusions whose stationary laws are known.

Some of them mix slowly, and a few too slowly for any run.
"""

import numpy as np
from generated.wording import Question, magnitude, pick
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm, null_space


def long_run_chain(random):
    """Clusters of states with seldom moves between them. Some clusters cannot be left."""
    count, unit = random.integers(3, 9), magnitude(random, -3, 3)
    cluster = np.sort(random.integers(random.integers(1, 4), size=count))
    is_within = cluster[:, None] == cluster
    is_next = np.roll(np.eye(count, dtype=bool), 1, axis=1)
    rates = 10 ** random.uniform(-1, 0.5, (count, count)) * (random.random((count, count)) < 0.5)
    for own in (np.flatnonzero(cluster == k) for k in set(cluster)):
        rates[own, np.roll(own, 1)] += 0.3
    slowness = magnitude(random, pick(random, -2, -3, -3, -9), -1)
    rates *= np.where(is_within, 1, slowness)
    rates += slowness * (is_next & ~is_within)
    if random.random() < 0.3:  # Only the first cluster can be left.
        rates *= is_within | (cluster[:, None] == cluster[0])
    np.fill_diagonal(rates, 0)
    law = _limit_from_the_first_state(rates)
    states, sources = [f"s{k}" for k in range(count)], np.argwhere(rates)
    if random.random() < 0.5:
        model = {"initial": {"mode": "s0"}, "modes": {state: {} for state in states}}
        moves = [
            {"from": states[i], "to": states[j], "rate": unit * rates[i, j]} for i, j in sources
        ]
        tests = [f"mode == {state}" for state in states]
    else:
        model, tests = {"initial": {"n": 0}}, [f"n == {k}" for k in range(count)]
        moves = [
            {"rate": f"{unit * rates[i, j]} * (n == {i})", "reset": {"n": int(j)}}
            for i, j in sources
        ]
    moves[0]["name"], (i, j) = "first", sources[0]
    chosen, costs = random.permutation(count)[: count // 2], random.uniform(-1, 1, count)
    cost = " + ".join(f"{c} * ({test})" for c, test in zip(costs, tests, strict=True))
    text, truth = pick(
        random,
        (f"S=? [ {' | '.join(tests[k] for k in chosen)} ]", law[chosen].sum()),
        (f"E=? [ long_run({cost}) ]", law @ costs),
        (f"E=? [ long_run(first) / {unit * rates[i, j]} ]", law[i]),
    )
    model["transitions"] = moves
    return Question(model, text, float(truth), may_stay_open=slowness < 1e-3)


def _limit_from_the_first_state(rates):
    """Projects onto the generator's null space, along its range."""
    generator = rates - np.diag(rates.sum(axis=1))
    right, left = null_space(generator, 1e-14), null_space(generator.T, 1e-14).T
    law = right[0] @ np.linalg.solve(left @ right, left)
    assert np.allclose(law @ expm(generator), law)
    assert np.isclose(law.sum(), 1)
    return law


def long_run_diffusion(random):
    """One or two wells, with the density exp(∫ 2 f / g²) / g² for dx = f dt + g dW."""
    unit, depth = magnitude(random, -2, 2), pick(random, -1, 0, 1, 1)
    tilt, sigma = random.uniform(-0.1, 0.1), pick(random, *random.uniform(0.35, 1.2, 9), 0.15)
    growth, start = pick(random, 0, 0, 0.5), pick(random, -1, -1, 0.3, 20)
    has_wall = random.random() < 0.25
    drift = f"{unit} * ({depth} * x - x^3 + {tilt})"
    noise = f"{sigma * unit**0.5} * sqrt(1 + {growth} * x^2)"
    model = {"initial": {"x": start}, "equations": {"dx": f"{drift} * dt + {noise} * dW"}}
    if has_wall:
        model["walls"] = {"x": {"low": -1.1}}
    x = np.linspace(-1.1 if has_wall else -8, 8, 400_001)
    variance = sigma**2 * (1 + growth * x**2)
    exponent = cumulative_trapezoid(2 * (depth * x - x**3 + tilt) / variance, x, initial=0)
    density = np.exp(exponent - exponent.max()) / variance
    level = random.uniform(-1, 1)
    text, values = pick(
        random,
        (f"S=? [ x < {level} ]", x < level),
        ("E=? [ long_run(x^2) / 2 ]", x**2 / 2),
        ("E=? [ long_run(x) / 4 ]", x / 4),
    )
    truth = np.trapezoid(values * density, x) / np.trapezoid(density, x)
    return Question(model, text, float(truth), may_stay_open=depth > 0 and sigma < 0.45)
