"""These tests cover the convergence table of ``diagnose``."""

import itertools
import math
from dataclasses import replace

import pytest
from cli.cli_helpers import mlmc

from mlmc_plugins import Coupled, Coupling, diagnose

CALL = "E=? [ exp(-r) * final(max(S - 100, 0), 1) ]"


class TooWide(Coupling):
    def couple(self, source):
        a, b = source.draw(), source.draw()
        joined = a.then(b)
        return Coupled(fine=[(a, b)], coarse=[replace(joined, dW=1.2 * joined.dW)])


class CtrlC(Coupling):
    def couple(self, source):
        first, second = source.draw(), source.draw()
        if first.dW.shape[1] > 2:  # A coupling is first tested on two paths.
            raise KeyboardInterrupt
        return Coupled(fine=[(first, second)], coarse=[first.then(second)])


@pytest.mark.parametrize(("stepper", "beta"), [("euler", 1), ("milstein", 2)])
def test_the_rates_of_the_call(stepper, beta):
    done = mlmc(f"diagnose gbm '{CALL}' --stepper {stepper} --steps 4 --seed 1 --workers 1 --json")
    found = done.json["diagnosis"]
    assert (done.status, found["consistent"], len(found["levels"])) == (0, True, 7)
    fitted = found["levels"][-4:]
    error = max(math.sqrt(r["kurtosis"] / r["samples"]) for r in fitted) / math.log(2)
    assert abs(found["beta"] - beta) < 4 * error < 0.5
    assert found["gamma"] == pytest.approx(1)
    last = fitted[-1]
    assert abs(last["value_mean"] - 10.450584) < 4 * math.sqrt(last["value_variance"] / 50_000)
    assert all(b["steps"] == 2 * a["steps"] for a, b in itertools.pairwise(found["levels"]))


def test_a_wrong_coupling_is_flagged():
    found = diagnose("gbm", CALL, coupling=TooWide(), levels=3, samples=20_000, seed=1, workers=1)
    assert not found.consistent
    assert "FAILED" in str(found)
    assert "the coupling is wrong" in str(found)


def test_a_budget_leaves_the_table_short():
    done = mlmc("diagnose gbm --steps 1 --samples 1e3 --max-cost 1.2e4 --seed 1 --workers 1")
    assert done.status == 3
    assert "kurtosis" in done.out
    assert "stopped at --max-cost" in done.err


def test_ctrl_c_keeps_the_levels_so_far():
    found = diagnose("gbm", coupling=CtrlC(), steps=1, samples=100, workers=1)
    assert (found.interrupted, found.complete, len(found.levels)) == (True, False, 1)
