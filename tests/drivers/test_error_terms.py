"""The manual's example of an error term works as one new file."""

import sys
from pathlib import Path

import pytest

from mlmc_plugins import check
from mlmc_plugins.drivers import error_terms

PAGE = Path(__file__).parents[2] / "docs" / "method.md"
OPTIONS = {"eps": 0.01, "seed": 1, "workers": 1, "rare": "off"}


@pytest.fixture
def add_the_example(tmp_path, monkeypatch):
    """Give a function that puts the example's file where the package finds its modules."""

    def add():
        section = PAGE.read_text("utf-8").partition("## Adding an error term")[2]
        code = section.partition("```python\n")[2].partition("```")[0]
        (tmp_path / "few_events.py").write_text(code, "utf-8")
        monkeypatch.setattr(error_terms, "__path__", [*error_terms.__path__, str(tmp_path)])
        error_terms._sources.cache_clear()

    yield add
    sys.modules.pop(f"{error_terms.__name__}.few_events", None)
    error_terms._sources.cache_clear()


def events_of(result):
    return result.levels[0].samples * result.levels[0].mean


def test_the_driver_takes_the_samples_that_the_term_requests(add_the_example):
    text = "P=? [ F<=1 x >= 3 ]"
    assert events_of(check("brownian", text, **OPTIONS)) < 100
    add_the_example()
    result = check("brownian", text, **OPTIONS)
    assert (result.status, result.warnings) == ("converged", ())
    assert events_of(result) >= 100


def test_the_term_decides_the_status_and_gives_the_warning(add_the_example):
    text = "P=? [ F<=1 x >= 30 ]"
    assert check("brownian", text, max_cost=1e5, **OPTIONS).status == "converged"
    add_the_example()
    result = check("brownian", text, max_cost=1e5, **OPTIONS)
    assert result.status == "budget"
    assert "only 0 samples had the rarer outcome" in result.warnings[0]
