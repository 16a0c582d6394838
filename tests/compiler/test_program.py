"""Programs on vector lanes give the same results as the same statements in plain Python."""

import numpy as np
import pytest

from hybrid_models.expressions.expr import apply, name, select, total
from mlmc_plugins.compiler.machine import Machine, Run
from mlmc_plugins.compiler.program import LaneArray, Program, Table

CLAIMED, OUT = Table("claimed"), Table("out")
COUNT = 333


def outputs(body, parameters=None):
    """Compile ``body(program, i)``, and return its value for each i below ``COUNT``."""
    program = Program()
    with program.in_phase(0):
        i = program.claim(CLAIMED)
        with program.when(i < COUNT):
            program.write(OUT, i, body(program, i))
        program.assign({program.phase: i >= COUNT})
    machine, out = Machine(program), np.full(COUNT, np.nan)
    list(Run(machine, machine.constants(parameters or {}), {OUT: out, CLAIMED: np.zeros(1)}, COUNT))
    return out.tolist()


def collatz(n):
    return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)


@pytest.mark.parametrize("in_python", [False, True])
def test_each_lane_loops_as_often_as_it_needs(in_python):
    batches = []

    def halve(arguments):
        batches.append(arguments.shape[1])
        assert (arguments > 1).all()  # Lanes that are off must not be shown.
        return arguments / 2

    def body(program, i):
        n, steps, kept = program.local("n", i + 1), program.local("steps", 0), program.let(i * 1000)
        with program.repeat_while(n > 1):
            (half,) = program.call(halve, [n], 1) if in_python else [n / 2]
            program.assign(
                {n: select(apply("floor", half) < half, 3 * n + 1, half), steps: steps + 1}
            )
        return kept + steps

    assert outputs(body) == [1000 * i + collatz(i + 1) for i in range(COUNT)]
    assert max(batches, default=COUNT - 1) == COUNT - 1


def test_an_assignment_uses_the_old_values_and_spares_lanes_that_are_off():
    def body(program, i):
        a, b = program.local("a", i), program.local("b", name("p"))
        with program.when(i < 100):
            program.assign({a: b, b: a})
        return 1000 * a + b

    assert outputs(body, {"p": 7}) == [7000 + i if i < 100 else 1000 * i + 7 for i in range(COUNT)]


def test_each_lane_has_its_own_array():
    def body(program, i):
        array, place = LaneArray(5), i - 5 * apply("floor", (i + 0.5) / 5)
        for k in range(5):
            program.write(array, k, i * k)
        return program.read(array, place)

    assert outputs(body) == [i * (i % 5) for i in range(COUNT)]


def test_values_survive_a_very_long_block():
    def body(program, i):
        terms = [select(i > k, i * k + 1, k) for k in range(1, 600)]
        return total(terms) - total(2 * term for term in reversed(terms))

    assert outputs(body) == [
        -sum(i * k + 1 if i > k else k for k in range(1, 600)) for i in range(COUNT)
    ]


def test_a_run_ends_with_the_exception_of_the_lane_at_fault():
    def body(program, i):
        with program.when(apply("eq", i, 200)):
            program.abort(lambda arguments: KeyError(arguments.tolist()), [i + 1])
        return i

    with pytest.raises(KeyError, match=r"\[\[201.0\]\]"):
        outputs(body)
