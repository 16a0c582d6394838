"""This test checks how far the progress bar moves."""

from types import SimpleNamespace

import pytest

from mlmc_plugins.output import progress


def test_the_bar_forgets_early_forecasts_and_never_goes_back(monkeypatch):
    bar = SimpleNamespace(n=0, set_postfix_str=str, close=str)
    monkeypatch.setattr(progress, "_open", lambda: bar)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e6)
    own, shares = progress.Progress(shown=True), []
    with own.of("comfort"):
        for cost in (1, 4, 16):  # Pilots, each of which expects to be the last.
            own.show(cost, cost, str)
        for cost, forecast in ((100, 1000), (200, 1e6), (500, 1000)):
            own.show(cost, forecast, str, now=True)
            shares.append(bar.n)
    assert shares == sorted(shares)
    assert shares[0] == pytest.approx(0.1)
    assert 0.4 < shares[-1] < 0.5
