"""Five more loops by hand, for questions of other shapes: the rows of others.tsv.

As in by_hand.py, each is plain Monte Carlo with a scheme that suits its one question. Its default
number of steps is the least at which the bias was measured to be at most about eps / 2. RIVALS
gives the sample count, variance / (eps^2 - bias^2), that makes the root-mean-square error eps.
"""

import math

from by_hand import jit, touch


@jit
def double_well(rng, n, steps=112):
    """Heun's step, and a bridge to tell whether the level was met within it."""
    h, sigma, hits = 10 / steps, 0.7, 0
    spread = sigma * math.sqrt(h)
    for _ in range(n):
        x = -1.0
        for _ in range(steps):
            noise, drift = spread * rng.standard_normal(), x - x**3
            guess = x + drift * h + noise
            y = x + (drift + guess - guess**3) * h / 2 + noise
            exponent = 2 * (1 - x) * (1 - y) / spread**2
            if y >= 1 or (exponent < 25 and rng.standard_exponential() > exponent):
                hits += 1
                break
            x = y
    return hits / n


@jit
def asian(rng, n, steps=10):
    """Exact log-normal steps, and the trapezoidal rule for the integral."""
    h, total = 1 / steps, 0.0
    drift, spread = (0.05 - 0.2**2 / 2) * h, 0.2 * math.sqrt(h)
    for _ in range(n):
        price, prices = 100.0, 50.0
        for _ in range(steps):
            price *= math.exp(drift + spread * rng.standard_normal())
            prices += price
        total += max((prices - price / 2) * h - 100, 0.0)
    return math.exp(-0.05) * total / n


@jit
def regimes(rng, n):
    """No steps and no bias: given the time spent in each regime, the price is log-normal."""
    total = 0.0
    for _ in range(n):
        left, calm, is_calm = 1.0, 0.0, True
        while left > 0:
            stay = min(rng.standard_exponential() / 0.5, left)
            left, calm, is_calm = left - stay, calm + stay * is_calm, not is_calm
        interest = 0.04 * calm + 0.06 * (1 - calm)
        variance = 0.25**2 * calm + 0.35**2 * (1 - calm)
        growth = math.exp(math.sqrt(variance) * rng.standard_normal() - variance / 2)
        total += 100 * max(growth - math.exp(-interest), 0.0)
    return total / n


@jit
def neuron(rng, n, steps=24):
    """Exact Ornstein-Uhlenbeck steps, and a bridge. The grid starts afresh at a spike.

    The bridge is that of exp(t) (v - 1.2), a Brownian motion on the clock (exp(2 t) - 1) / 2.
    """
    h, sigma, hits = 3 / steps, 0.4, 0
    keep, clock = math.exp(-h), math.expm1(2 * h) / 2
    spread = sigma * math.sqrt((1 - keep * keep) / 2)
    for _ in range(n):
        v, t, spikes = 0.0, 0.0, 0
        while t < 3 and spikes < 2:
            y = 1.2 + (v - 1.2) * keep + spread * rng.standard_normal()
            share = touch(rng, (1 - v) / sigma, (1 - y) / (sigma * keep), clock)
            if share > 1:
                v, t = y, t + h
            else:
                v, t, spikes = 0.0, t + math.log1p(2 * share * clock) / 2, spikes + 1
        hits += spikes == 2 and t <= 3
    return hits / n


@jit
def faulty_thermostat(rng, n, steps=4):
    """Heun's step and a bridge. Trips are thinned from their greatest rate, which is exact."""
    off, on, tripped = 0, 1, 2
    longest, low, high, limit, hits = 2 / steps, 19.75, 20.25, 20.6, 0
    for _ in range(n):
        x, left, mode = 20.0, 2.0, off
        while left > 1e-12:
            h, jumps = min(longest, left), False
            if mode != off:
                wait = rng.standard_exponential() / (2 * (limit - low) if mode == on else 4.0)
                h, jumps = min(h, wait), wait < h
            target, s = (11.0, 0.22) if mode == on else (32.0, 0.2)
            move = (target - x) / 15 * h + s * math.sqrt(h) * rng.standard_normal()
            y, top = x + move * (1 - h / 30), high if mode == off else limit
            up = touch(rng, (top - x) / s, (top - y) / s, h)
            down = touch(rng, (x - low) / s, (y - low) / s, h) if mode == on else 2.0
            left -= h * min(up, down, 1.0)
            if down < up:
                x, mode = low, off
            elif up <= 1 and mode == off:
                x, mode = high, tripped if rng.random() < 0.1 else on
            elif up <= 1:
                hits += 1
                break
            else:
                x = y
                if jumps and mode == tripped:
                    mode = on if x > low else off
                elif jumps and rng.random() * (limit - low) < x - low:
                    mode = tripped
    return hits / n


RIVALS = {
    "double_well": (double_well, 330_000),
    "asian": (asian, 850_000),
    "regimes": (regimes, 4_200_000),
    "neuron": (neuron, 310_000),
    "faulty_thermostat": (faulty_thermostat, 620_000),
}
