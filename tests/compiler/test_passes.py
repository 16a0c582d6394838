"""Packing lanes, and trying a quick version of a pass first, change no lane's result."""

import operator
import random
from dataclasses import replace

import numpy as np
import pytest

from hybrid_models import load
from hybrid_models.expressions.expr import apply, const
from mlmc_plugins.api.options import CheckOptions
from mlmc_plugins.api.session import Session
from mlmc_plugins.compiler.machine import Machine, Run
from mlmc_plugins.compiler.program import LaneArray, Program, Table
from mlmc_plugins.paths import batches
from mlmc_plugins.paths.batches import Paths
from mlmc_plugins.paths.budget import Budget

CLAIMED, OUT = Table("claimed"), Table("out")
TASKS, VARIABLES, ROUNDS, MODULUS = 700, 5, 12, 17
DONE = 9


def random_statements(rng, depth=0):
    """Return nested tuples that describe assignments, array accesses, branches and loops."""
    kinds = ["assign"] * 4 + ["copy", "set", "store", "load", "count"]
    kinds += ["when", "when", "rare", "usual", "loop"] * (depth < 2)
    found = []
    for kind in rng.choices(kinds, k=rng.randint(2, 5)):
        numbers = [rng.randrange(VARIABLES) for _ in range(3)]
        is_block = kind in ("when", "rare", "usual", "loop")
        found.append((kind, *numbers, random_statements(rng, depth + 1) if is_block else None))
    return found


def wrapped(value):
    return value - MODULUS * apply("floor", (value + 0.5) / MODULUS)


def write(program, statements, x, array, counter):
    for kind, i, j, k, body in statements:
        test = x[i] + 2 * k < x[j]
        if kind == "assign":
            program.assign({x[i]: wrapped(x[j] * x[k] + x[i] + 1)})
        elif kind in ("copy", "set"):
            program.assign({x[i]: x[j] if kind == "copy" else const(k % 2)})
        elif kind == "store":
            program.write(array, x[i], x[j])
        elif kind == "load":
            program.assign({x[i]: program.read(array, x[j])})
        elif kind == "count":
            program.assign({counter: counter + x[i]})
        elif kind == "loop":
            left = program.local("left", x[i])
            with program.repeat_while(left > MODULUS - 5, usually_once=k % 2 == 0):
                write(program, body, x, array, counter)
                program.assign({left: left - 2})
        else:
            with program.when(test, rare=kind == "rare", usual=kind == "usual"):
                write(program, body, x, array, counter)


def interpret(statements, x, array, counts):
    for kind, i, j, k, body in statements:
        if kind == "assign":
            x[i] = (x[j] * x[k] + x[i] + 1) % MODULUS
        elif kind in ("copy", "set"):
            x[i] = x[j] if kind == "copy" else k % 2
        elif kind == "store":
            array[x[i]] = x[j]
        elif kind == "load":
            x[i] = array[x[j]]
        elif kind == "count":
            counts.append(x[i])
        else:
            rounds = range(x[i], MODULUS - 5, -2) if kind == "loop" else range(x[i] + 2 * k < x[j])
            for _ in rounds:
                interpret(body, x, array, counts)


def compiled_results(passes):
    """Each task goes through the passes in an order that its own variables decide."""
    program = Program()
    x, array = [program.variable("x") for _ in range(VARIABLES)], LaneArray(MODULUS)
    task, rounds, counter = program.variable("task"), program.variable("n"), program.counter("sum")
    with program.in_phase(0):
        program.assign({task: program.claim(CLAIMED), rounds: 0})
        program.assign({each: wrapped(apply("floor", task / (k + 1))) for k, each in enumerate(x)})
        for place in range(MODULUS):
            program.write(array, place, place)
        program.assign({program.phase: 1 + (DONE - 1) * (task >= TASKS)})
    for phase, statements in enumerate(passes, 1):
        with program.in_phase(phase):
            program.expect(x[1] > 0)
            program.often_zero(x[2])
            write(program, statements, x, array, counter)
            program.assign({rounds: rounds + 1, program.phase: 1 + (x[0] > 11)})
            with program.when(rounds >= ROUNDS):
                for k, each in enumerate(x):
                    program.write(OUT, task * VARIABLES + k, each)
                program.assign({program.phase: 0})
    code, out = Machine(program, is_quick=True), np.full((TASKS, VARIABLES), np.nan)
    run = Run(code, code.constants({}), {CLAIMED: np.zeros(1), OUT: out}, TASKS)
    list(run)
    return out.tolist(), run.total(counter)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_do_what_plain_python_does(seed):
    rng, expected, counts = random.Random(seed), [], []
    passes = [random_statements(rng) + random_statements(rng) for _ in range(2)]
    for task in range(TASKS):
        x, array = [task // (k + 1) % MODULUS for k in range(VARIABLES)], [*range(MODULUS)]
        for n in range(ROUNDS):
            interpret(passes[n > 0 and x[0] > 11], x, array, counts)
        expected.append(x)
    assert compiled_results(passes) == (expected, sum(counts))


def test_a_packed_lane_can_end_the_run():
    program = Program()
    task = program.variable("task")
    with program.in_phase(0):
        program.assign({task: program.claim(CLAIMED)})
        program.assign({program.phase: DONE - (DONE - 1) * apply("eq", task, 77)})
    with program.in_phase(1):
        program.abort(lambda arguments: KeyError(arguments.tolist()), [task])
    code = Machine(program)
    with pytest.raises(KeyError, match=r"\[\[77.0\]\]"):
        list(Run(code, code.constants({}), {CLAIMED: np.zeros(1)}, 100))


@pytest.mark.parametrize("model", ["relay", pytest.param("neuron", marks=pytest.mark.slow)])
def test_a_path_is_the_same_without_the_quick_substep_and_on_one_vector(model, monkeypatch):
    session = Session(model, {"seed": 1}, CheckOptions.__annotations__)
    quantity = session.quantity(session.read(next(iter(load(model).properties))), None)
    sampler = session.tuned_sampler(quantity, None, Budget())

    def values(paths):
        members = paths.noise.members
        own = (replace(sampler.batch("pair", 1, 500), member=m) for m in members)
        return [*map(operator.attrgetter("values"), (paths.run(b, Budget()) for b in own))]

    paths = Paths(sampler.job.recipe)
    paths._machine = Machine(paths.path_program.program)  # It has no quick version yet.
    with monkeypatch.context() as patch:
        patch.setattr(Machine, "best_lanes", 1)
        plain = values(paths)
    monkeypatch.setattr(batches, "_STEPS_BEFORE_A_QUICK_VERSION", 1)
    np.testing.assert_array_equal(values(paths), plain)
    assert len(paths._constants) == 2
