"""Euler's scheme for the benchmark models, as good users of other tools would write it.

Each rival takes ``(model, paths, steps)`` and returns its estimate and the path-steps it took.
All keep double precision.
"""

import functools
import math
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np
import sdeint

from hybrid_models import load

jax.config.update("jax_enable_x64", True)
BATCH = 8192


class Switched(NamedTuple):
    """Units that each switch on at ``upper`` and off at ``lower``. Pairs are (off, on)."""

    start: float
    speed: float | np.ndarray
    target: tuple
    sigma: tuple
    proportional: bool
    lower: float | np.ndarray
    upper: float | np.ndarray
    limit: float
    power: np.ndarray | None = None
    """If given, the limit is on the total power, and otherwise on the state."""
    whole_path: bool = False
    """Whether to keep the maximum of the whole path, and not stop at the limit."""


def population(n):
    values = load("population", parameters={"N": n}).parameters
    C, power, lower, upper = (
        np.array([values[f"{key}_{i + 1}"] for i in range(n)])
        for key in ("C", "power", "lower", "upper")
    )
    targets = np.full(n, 32.0), 32 - 1.5 * power
    return Switched(
        20.0, 1 / (1.5 * C), targets, (0.2, 0.22), False, lower, upper, values["limit"], power
    )


MODELS = {
    "thermostat": Switched(20.0, 1 / 15, (32.0, 11.0), (0.2, 0.22), False, 19.75, 20.25, 20.3),
    "relay": Switched(1.2, 2.0, (2.5, 0.2), (0.25, 0.35), True, 1.0, 1.5, 1.6),
    "heston": None,
    "population": population(20),
}
RHO, CORHO, DISCOUNT = -0.5, math.sqrt(0.75), math.exp(-0.01)


def _coefficients(xp, m, x, on):
    sigma = xp.where(on, m.sigma[1], m.sigma[0])
    return m.speed * (
        xp.where(on, m.target[1], m.target[0]) - x
    ), sigma * x if m.proportional else sigma


def _switch(xp, m, x, on, peak, project=True):
    up, down = ~on & (x >= m.upper), on & (x <= m.lower)
    if project:
        x = xp.where(up, m.upper, xp.where(down, m.lower, x))
    on = on ^ (up | down)
    return x, on, xp.maximum(peak, x if m.power is None else on @ m.power)


def _start(xp, m, n):
    shape = (n,) if m.power is None else (n, len(m.power))
    return xp.full(shape, m.start), xp.zeros(shape, bool), xp.zeros(n)


def with_numpy(m, paths, steps):
    rng, h, total = np.random.Generator(np.random.SFC64(1)), 1 / steps, 0.0
    n = BATCH if m is None or m.power is None else BATCH // 16
    batches = math.ceil(paths / n)
    for _ in range(batches):
        if m is None:
            S, v = np.full(n, 100.0), np.full(n, 0.04)
            for _ in range(steps):
                (a, b), root = rng.standard_normal((2, n)), np.sqrt(np.maximum(v, 0) * h)
                S *= 1 - 0.01 * h + root * a
                v += 4 * h * (0.25 - v) + root * (RHO * a + CORHO * b)
            total += DISCOUNT * np.maximum(S - 100, 0).mean()
            continue
        x, on, peak = _start(np, m, n)
        scaled = m._replace(speed=m.speed * h, sigma=tuple(s * math.sqrt(h) for s in m.sigma))
        for _ in range(steps):
            drift, sigma = _coefficients(np, scaled, x, on)
            x += drift + sigma * rng.standard_normal(x.shape)
            x, on, peak = _switch(np, m, x, on, peak)
        total += (peak <= m.limit).mean()
    return total / batches, batches * n * steps


@numba.njit(fastmath=True)
def _one_unit(m, rng, paths, steps):
    h, safe, cost = 1 / steps, 0, 0
    pull, root = m.speed * h, math.sqrt(h)
    for _ in range(paths):
        x, on, target, sigma = m.start, False, m.target[0], m.sigma[0] * root
        peak = x
        for _ in range(steps):
            x += pull * (target - x) + sigma * (x if m.proportional else 1) * rng.standard_normal()
            cost += 1
            if x <= m.lower if on else x >= m.upper:
                x = m.lower if on else m.upper
                on = not on
                target, sigma = m.target[int(on)], m.sigma[int(on)] * root
            peak = max(peak, x)
            if x > m.limit and not m.whole_path:
                break
        safe += peak <= m.limit
    return safe / paths, cost


@numba.njit(fastmath=True)
def _many_units(m, rng, paths, steps):
    h, safe, cost = 1 / steps, 0, 0
    x, on, root = np.empty(len(m.power)), np.empty(len(m.power), np.int64), math.sqrt(h)
    targets, sigma = np.stack(m.target), np.array(m.sigma) * root
    for _ in range(paths):
        x[:], on[:], drawn = m.start, 0, 0.0
        for _ in range(steps):
            cost += 1
            for i in range(len(x)):
                x[i] += m.speed[i] * h * (targets[on[i], i] - x[i])
                x[i] += sigma[on[i]] * rng.standard_normal()
                if x[i] <= m.lower[i] if on[i] else x[i] >= m.upper[i]:
                    x[i] = m.lower[i] if on[i] else m.upper[i]
                    on[i] = 1 - on[i]
                    drawn += (2 * on[i] - 1) * m.power[i]
            if drawn > m.limit:
                break
        safe += drawn <= m.limit
    return safe / paths, cost


@numba.njit(fastmath=True)
def _heston(m, rng, paths, steps):
    h, total = 1 / steps, 0.0
    for _ in range(paths):
        S, v = 100.0, 0.04
        for _ in range(steps):
            a, b, root = rng.standard_normal(), rng.standard_normal(), math.sqrt(max(v, 0) * h)
            S *= 1 - 0.01 * h + root * a
            v += 4 * h * (0.25 - v) + root * (RHO * a + CORHO * b)
        total += max(S - 100, 0)
    return DISCOUNT * total / paths, paths * steps


def with_numba(m, paths, steps):
    loop = _heston if m is None else _one_unit if m.power is None else _many_units
    return loop(m, np.random.Generator(np.random.SFC64(1)), paths, steps)


def _heston_drift(xp, y):
    return xp.array([-0.01 * y[0], 4 * (0.25 - y[1])])


def _heston_diffusion(xp, y):
    return xp.sqrt(xp.maximum(y[1], 0)) * xp.array([[y[0], 0.0], [RHO, CORHO]])


def with_sdeint(m, paths, steps):
    """It has no events, so the drift function keeps the mode, and nothing is projected."""
    rng, times, total = np.random.default_rng(1), np.linspace(0, 1, steps + 1), 0.0

    def f(y, t):
        nonlocal on, peak, sigma
        if m is None:
            return _heston_drift(np, y)
        _, on, peak = _switch(np, m, y, on, peak, project=False)
        drift, sigma = _coefficients(np, m, y, on)
        return drift

    def G(y, t):
        return _heston_diffusion(np, y) if m is None else np.diag(sigma)

    for _ in range(paths):
        y0, on, peak = (
            (np.array([100, 0.04]), 0, 0) if m is None else map(np.ravel, _start(np, m, 1))
        )
        sigma = np.ones(len(y0))
        end = sdeint.itoEuler(f, G, y0, times, generator=rng)[-1]
        total += DISCOUNT * max(end[0] - 100, 0) if m is None else peak[0] <= m.limit
    return total / paths, paths * steps


@functools.cache
def _diffrax_solve(name, steps, vmapped):
    """UnsafeBrownianPath is its fastest noise. The paths are vmapped, or else one big state."""
    m = MODELS[name]
    n = BATCH if m is None or m.power is None else BATCH // 16

    class Switching(diffrax.Euler):
        def init(self, terms, t0, t1, y0, args):
            return _start(jnp, m, len(y0))[1:]

        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            on, peak = solver_state
            y1, error, dense, _, result = super().step(terms, t0, t1, y0, on, None, made_jump)
            y1, *state = _switch(jnp, m, y1, on, peak)
            return y1, error, dense, tuple(state), result

    def solve(key, size):
        if m is None:
            y0, solver, on = jnp.array([100, 0.04]), diffrax.Euler(), None
            drift = diffrax.ODETerm(lambda t, y, _: _heston_drift(jnp, y))

            def diffusion(t, y, _):
                return _heston_diffusion(jnp, y)
        else:
            (y0, on, _), solver = _start(jnp, m, size), Switching()
            drift = diffrax.ODETerm(lambda t, y, on: _coefficients(jnp, m, y, on)[0])

            def diffusion(t, y, on):
                return lineax.DiagonalLinearOperator(_coefficients(jnp, m, y, on)[1])

        noise = diffrax.UnsafeBrownianPath(y0.shape, key)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(diffusion, noise))
        saveat, adjoint = diffrax.SaveAt(t1=True, solver_state=True), diffrax.ForwardMode()
        found = diffrax.diffeqsolve(
            terms, solver, 0, 1, 1 / steps, y0, on, saveat=saveat, adjoint=adjoint, max_steps=None
        )
        if m is None:
            return DISCOUNT * jnp.maximum(found.ys[0, 0] - 100, 0)
        return (found.solver_state[1] <= m.limit).mean(dtype=float)

    if vmapped or m is None:
        return n, jax.jit(
            lambda key: jax.vmap(solve, (0, None))(jax.random.split(key, n), 1).mean()
        )
    return n, jax.jit(lambda key: solve(key, n))


def with_diffrax(m, paths, steps, vmapped=False):
    name = next(name for name, model in MODELS.items() if model is m)
    n, solve = _diffrax_solve(name, steps, vmapped)
    batches = math.ceil(paths / n)
    values = [float(solve(jax.random.key(batch))) for batch in range(batches)]
    return sum(values) / batches, batches * n * steps


RIVALS = {
    "NumPy": with_numpy,
    "Numba": with_numba,
    "diffrax": with_diffrax,
    "diffrax, vmap": functools.partial(with_diffrax, vmapped=True),
    "sdeint": with_sdeint,
}
