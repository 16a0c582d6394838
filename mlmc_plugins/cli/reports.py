"""This module puts together the page that each command writes for ``--report``."""

from collections.abc import Sequence

from hybrid_models import ModelError
from mlmc_plugins.api.simulate import simulate
from mlmc_plugins.cli import console
from mlmc_plugins.cli.invocation import Invocation
from mlmc_plugins.cli.repeat import repeat_command
from mlmc_plugins.display import html
from mlmc_plugins.display.numbers import measured
from mlmc_plugins.display.summary import Summary, Table, table_of
from mlmc_plugins.errors import Error
from mlmc_plugins.output import figures, report
from mlmc_plugins.results.diagnosis import Diagnosis, summarise_diagnosis
from mlmc_plugins.results.distribution import Distribution, summarise_distribution
from mlmc_plugins.results.result import Result, summarise_result
from mlmc_plugins.results.studies import Sensitivity, Solution, Sweep

_SECONDS_FOR_PATHS = 20
"""The sample paths only illustrate a report, so they may delay it by no more than this."""


def of_results(run: Invocation, results: Sequence[Result], finished: bool) -> bytes:
    """Report on ``check``. ``finished`` is false if an error or Ctrl-C ended it early."""
    interrupted = any(result.status == "interrupted" for result in results)
    answers = [html.table_html(_overview(results), html.LEFT)]
    for result in results:
        levels = figures.of_results([result]) if len(result.levels) > 1 else None
        picture = report.image(levels, "The levels of the estimate") if levels else ""
        answers.append(html.summary_html(summarise_result(result)) + picture)
    if not interrupted:
        answers.append(
            "<h3>Sample paths</h3>" + _sample_paths(run, results[0].property, results[0])
        )
    return _page(run, answers, results[0].seed, finished and not interrupted)


def of_study(
    run: Invocation,
    found: Sweep | Sensitivity | Solution,
    summary: Summary,
    results: Sequence[Result],
) -> bytes:
    answer = html.summary_html(summary) + report.image(figures.of_study(found), summary.title)
    return _page(run, [answer], results[0].seed, all(r.status != "interrupted" for r in results))


def of_distribution(run: Invocation, found: Distribution, quantiles: Sequence[float]) -> bytes:
    weakest = found.weakest
    finished = weakest.status != "interrupted"
    answer = (
        report.image(figures.of_distribution(found, quantiles), "The distribution function")
        + html.summary_html(summarise_distribution(found, quantiles))
        + (_sample_paths(run, f"E=? [ {found.functional} ]", weakest) if finished else "")
    )
    return _page(run, [answer], weakest.seed, finished)


def of_diagnosis(run: Invocation, found: Diagnosis) -> bytes:
    answer = (
        html.summary_html(summarise_diagnosis(found))
        + report.image(figures.of_diagnosis(found), "Convergence by level")
        + ("" if found.interrupted else _sample_paths(run, found.property, found))
    )
    return _page(run, [answer], found.seed, not found.interrupted)


def _overview(results: Sequence[Result]) -> Table:
    rows = [
        (r.name or r.property, measured(r.estimate, r.interval)[0], r.verdict, r.status)
        for r in results
    ]
    return table_of(("property", "estimate", "verdict", "status"), rows)


def _sample_paths(run: Invocation, text: str, answer: Result | Diagnosis) -> str:
    """Draw paths with the settings of an answer, or say why that failed.

    The report is worth having without them, so a failure here does not stop it.
    """
    options = {key: answer.settings[key] for key in ("stepper", "crossing", "third_party")}
    try:
        with console.prints_to_stderr():
            paths = simulate(
                run.model, text, seed=answer.seed, max_seconds=_SECONDS_FOR_PATHS, **options
            )
    except (Error, ModelError) as error:
        return report.remark(f"There are no sample paths: {error}")
    return report.image(figures.of_simulation(paths), "Sample paths")


def _page(run: Invocation, answers: Sequence[str], seed: int, finished: bool) -> bytes:
    """Finish the page, with the command that repeats the run and any reasons why it may differ."""
    reads_files = bool(run.model.vocabulary.tables) and "file" in (run.model.text or "")
    caveats = {
        "It needs the data files that the model names, which are not in this page.": reads_files,
        "This run ended early, so a repeat will differ.": not finished,
        "How far a run gets in --max-seconds varies.": "max_seconds" in run.options,
        "This run had a checkpoint. If that held samples taken for another accuracy or budget, "
        "a repeat agrees only within the error.": "checkpoint" in run.options,
    }
    notes = [note for note, applies in caveats.items() if applies]
    return report.page(run.model, answers, repeat_command(seed), notes).encode()
