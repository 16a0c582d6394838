"""Systems of components with rates and timers, whose answers come from a Markov chain.

A timer's time has an Erlang law, so it is a row of exponential phases. The chain's state is each
component's mode and each timer's phase, and it follows the manual's rules directly.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from generated.wording import Question, magnitude, pick
from scipy.sparse import dok_array
from scipy.sparse.linalg import expm_multiply

MODES = "abc"


@dataclass(frozen=True)
class Move:
    sources: list
    """Each is a mode for some of the components, and any of them will do."""
    unless: tuple | None
    """A component and a mode of it, in which the move's ``when`` is false."""
    outcomes: list
    """Each is a mode for some of the components, with its probability."""
    trigger: str
    speed: float
    phases: int

    def is_enabled(self, modes):
        is_barred = self.unless is not None and modes[self.unless[0]] == self.unless[1]
        return not is_barred and any(all(modes[c] == m for c, m in s.items()) for s in self.sources)

    def is_reentered(self, modes, to):
        return any(modes[c] == m == s.get(c) for c, m in to.items() for s in self.sources)


def _random_move(random, count, component, mode, trigger):
    other = pick(random, *(c for c in range(count) if c != component))
    extra, second = {other: random.integers(3)}, {component: (mode + 1) % 3}
    source = {component: mode}
    sources = pick(random, [source], [source], [source | extra], [source, second], [source, extra])
    first, another = ({component: (mode + k) % 3} for k in (1, pick(random, 0, 2)))
    first |= pick(random, {}, {}, {other: random.integers(3)})
    chance = round(random.uniform(0.2, 0.8), 2)
    outcomes = pick(random, [(first, 1)], [(first, 1)], [(first, chance), (another, 1 - chance)])
    unless = pick(random, None, None, (other, random.integers(3)))
    phases = random.integers(2, 4) if trigger == "after" else 1
    return Move(sources, unless, outcomes, trigger, magnitude(random, 0, 0.8), phases)


def _after_move(moves, state, number, to):
    """A timer keeps its phase only if it is still enabled, and has not fired or been restarted."""
    modes, phases = state
    new = tuple(to.get(c, m) for c, m in enumerate(modes))
    kept = (
        phase * (k != number and move.is_enabled(new) and not move.is_reentered(modes, to))
        for k, (move, phase) in enumerate(zip(moves, phases, strict=True))
    )
    return new, tuple(kept)


def _successors(moves, state):
    """Yield each move's number, whether it fires, the next state, and the rate or the chance."""
    modes, phases = state
    for k, move in enumerate(moves):
        rate = 1 if move.trigger == "every" else move.speed * move.phases
        if move.is_enabled(modes) and phases[k] + 1 < move.phases:
            yield k, False, (modes, (*phases[:k], phases[k] + 1, *phases[k + 1 :])), rate
        elif move.is_enabled(modes):
            for to, chance in move.outcomes:
                yield k, True, _after_move(moves, state, k, to), rate * chance


def _law_at_time_1(moves, count):
    """Return the states, their chances, and the mean number of firings of the first move."""
    states, edges = {((0,) * count, (0,) * len(moves)): 0}, []
    waiting = [*states]
    while waiting:
        state = waiting.pop()
        for k, fires, new, weight in _successors(moves, state):
            if new not in states:
                states[new] = len(states)
                waiting.append(new)
            edges.append((states[state], states[new], weight, k, fires))
    size = len(states) + 1  # The last entry adds up the firings.
    flow, tick = dok_array((size, size)), dok_array((size, size))
    for old, new, weight, k, fires in edges:
        matrix = tick if moves[k].trigger == "every" else flow
        matrix[new, old] += weight
        matrix[old, old] -= weight
        matrix[size - 1, old] += weight * (fires and k == 0)
    period = next((1 / move.speed for move in moves if move.trigger == "every"), 2)
    law, times = np.eye(size, 1)[:, 0], [*np.arange(0, 1, period), 1]
    for start, end in itertools.pairwise(times):
        law = expm_multiply(flow.tocsc() * (end - start), law + (start > 0) * (tick @ law))
    return [*states], law[:-1], law[-1]


def semi_markov(random):
    """Two or three components, whose timers start, stop and restart each other."""
    count, unit = random.integers(2, 4), magnitude(random, -4, 5)
    places = [*itertools.product(range(count), range(3))]
    triggers = ["after"] * 3 + [pick(random, "every", "rate")] + ["rate"] * (len(places) - 4)
    pairs = zip(places, random.permutation(triggers), strict=True)
    moves = [_random_move(random, count, *place, str(trigger)) for place, trigger in pairs]
    values = ["pump", "fan", "valve"][:count]
    is_indexed = random.random() < 0.5
    names = [f"unit[{value}]" if is_indexed else value for value in values]

    def written(modes):
        return " & ".join(f"{names[c]}.{MODES[m]}" for c, m in modes.items())

    def transition(move):
        mean = unit / move.speed
        time = pick(
            random,
            f"gamma({move.phases}, {mean / move.phases})",
            " + ".join([f"exponential({move.phases / mean})"] * move.phases),
        )
        entries = {move.trigger: {"rate": 1 / mean, "every": mean, "after": time}[move.trigger]}
        entries["from"] = [*map(written, move.sources)]
        entries["to"] = {written(to): chance for to, chance in move.outcomes}
        return entries | ({"when": f"!{written(dict([move.unless]))}"} if move.unless else {})

    transitions = [*map(transition, moves)]
    transitions[0]["name"] = "first"
    model = {"components": {name: [*MODES] for name in names}, "transitions": transitions}
    if is_indexed:
        model |= {"indices": {"i": values}, "components": {"unit[i]": [*MODES]}}
    states, chances, firings = _law_at_time_1(moves, count)
    if random.random() < 0.3:
        return Question(model, f"E=? [ count(first, {unit}) ]", float(firings))
    asked = {random.integers(count): random.integers(3)}
    holds = [all(modes[c] == m for c, m in asked.items()) for modes, _ in states]
    return Question(model, f"P=? [ F[{unit},{unit}] {written(asked)} ]", float(chances @ holds))
