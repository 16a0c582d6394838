"""In a study, a point tries the score of a nearby one, and keeps it only if it serves."""

import pytest
from known import reaches

from hybrid_models import build
from mlmc_plugins import sweep
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.rare.pilot import Pilot
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.scan import Scan
from mlmc_plugins.studies.secant import Point, Secant

TWO_WAYS = build(
    parameters={"b": 9}, initial={"x": 0, "y": 0}, equations={"dx": "dW1", "dy": "dW2"}
)


@pytest.mark.slow
def test_a_score_is_reused_until_another_route_takes_over(monkeypatch):
    """The route through y adds nothing at the first two points, and nearly all at the third."""
    adapted, kept = Pilot._adapted, []

    def noted(*arguments):
        kept.append(adapted(*arguments))
        return kept[-1]

    monkeypatch.setattr(Pilot, "_adapted", noted)
    text, limits = "P=? [ F<=1 (x >= 5.6 | y >= b) ]", [9, 8.5, 5]
    found = sweep(TWO_WAYS, text, vary={"b": limits}, rel_eps=0.1, seed=1, workers=1)
    assert kept[0] is not None
    for result, b in zip(found.results, limits, strict=True):
        assert result.status == "converged"
        assert result.estimate == pytest.approx(
            reaches(5.6, 1) + reaches(b, 1), abs=4 * result.rmse
        )


class FallingLine:
    """Exact evaluations of a function that meets the bound at 0.4."""

    def __init__(self):
        self.points, self.tried, self.failed = [], set(), set()

    def look(self, at, eps):
        self.tried.add(at)
        self.points.append(Point(at, 0.4 - at, 0, 0, 0, 1 if at < 0.4 else -1, True))
        self.points.sort(key=lambda point: point.at)

    def brackets(self):
        pairs = map(Secant, self.points, self.points[1:])
        return [pair for pair in pairs if pair.a.side != pair.b.side]


class Turns(list):
    def landmarks(self, is_thorough):
        return self, []


@pytest.mark.parametrize(
    ("bound", "turns", "last"),
    [(1e-6, [], 0.5), (1e-6, [0.1], 0.5), (1e-6, [0.8], 1), (0.1, [], 1)],
)
def test_a_scan_for_a_rare_bound_ends_at_the_crossing_unless_the_model_turns(bound, turns, last):
    line, goal = FallingLine(), Goal(True, None, None, 0.95, 1e9, relation="<=", bound=bound)
    Scan(line, goal, Axis(is_logarithmic=False), 0, 1).run(Turns(turns))
    assert max(line.tried) == last
