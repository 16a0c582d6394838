"""Loops like those of by_hand.py, for the larger models in the rows of larger.tsv."""

import math

import numpy as np
from by_hand import jit, touch


@jit
def heston(rng, n):
    """Euler in log S, with full truncation of the variance."""
    h, total = 1 / 32, 0.0
    for _ in range(n):
        x, v = math.log(100.0), 0.04
        for _ in range(32):
            a, b, kept = rng.standard_normal(), rng.standard_normal(), max(v, 0.0)
            noise = math.sqrt(kept * h)
            x += (-0.01 - kept / 2) * h + noise * a
            v += 4 * (0.25 - kept) * h + noise * (-0.5 * a + 0.75**0.5 * b)
        total += max(math.exp(x) - 100, 0.0)
    return math.exp(-0.01) * total / n


@jit
def rod(rng, n):
    """Euler, at the longest step that is accurate."""
    size, h, hits = 50, 1 / 100, 0
    u, new = np.zeros(size + 2), np.zeros(size + 2)
    for _ in range(n):
        for i in range(1, size + 1):
            u[i] = math.sin(math.pi * i / (size + 1))
        for _ in range(200):
            for i in range(1, size + 1):
                noise = 0.3 * math.sqrt(h) * rng.standard_normal()
                new[i] = u[i] + 10 * h * (u[i - 1] - 2 * u[i] + u[i + 1]) + noise
            u, new = new, u
        hits += u[25] > 0.85
    return hits / n


@jit
def cascade(rng, n):
    """Gillespie's direct method."""
    hits, count = 0, np.zeros(10)
    for _ in range(n):
        count[:], total, t = 0.0, 0.0, 0.0
        while True:
            rate = 100 + 2.1 * total - 2 * count[9]
            t += rng.standard_exponential() / rate
            if t > 6:
                break
            u = rng.random() * rate - 100
            if u < 0:
                count[0], total = count[0] + 1, total + 1
                continue
            i = 0
            while i < 9 and u >= 2.1 * count[i]:
                u, i = u - 2.1 * count[i], i + 1
            if i < 9 and u < 2 * count[i]:
                count[i + 1] += 1
            else:
                total -= 1
            count[i] -= 1
        hits += count[9] >= 110
    return hits / n


@jit
def feeder(rng, n, steps=128):
    """Each unit takes Heun's step and a bridge by itself. The load is frozen within a step."""
    size, h, hits = 30, 2 / steps, 0
    theta, on = np.empty(size), np.empty(size, np.int64)
    when, change = np.empty(4 * size), np.empty(4 * size, np.int64)
    for _ in range(n):
        for i in range(size):
            theta[i], on[i] = 19.8 + 0.4 * i / size, i % 2
        running, hit = size // 2, False
        for _ in range(steps):
            cooling, events = 24 * (1 - 0.2 * running / size), 0
            for i in range(size):
                x, left = theta[i], h
                while left > 1e-12:
                    noise = 0.2 * math.sqrt(left) * rng.standard_normal()
                    move = (32 - cooling * on[i] - x) / 15 * left + noise
                    y, way = x + move * (1 - left / 30), 1 - 2 * on[i]
                    edge = 20 + 0.25 * way
                    share = touch(rng, way * (edge - x) / 0.2, way * (edge - y) / 0.2, left)
                    if share > 1:
                        x, left = y, 0.0
                    else:
                        x, left, on[i] = edge, left * (1 - share), 1 - on[i]
                        when[events], change[events], events = h - left, way, events + 1
                theta[i] = x
            if events:
                for k in np.argsort(when[:events]):
                    running += change[k]
                    hit |= running >= 23
            if hit:
                break
        hits += hit
    return hits / n


RIVALS = {
    "heston": (heston, 450_000),
    "rod": (rod, 11_000),
    "cascade": (cascade, 10_000),
    "feeder": (feeder, 10_000),
}
