"""Repeated campaigns as a table, CSV files and a plot."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labtuner.campaign.repeat.campaigns import FRESH_RUNS, Result
from labtuner.records import Array
from labtuner.study import Study

FILES = ("campaigns.csv", "convergence.csv", "convergence.png")


def result_line(study: Study, result: Result) -> str:
    """One campaign's result, in a line for the terminal."""
    if result.failure:
        return f"Seed {result.seed:<4} failed: {result.failure}"
    found = "no tuning is likely to keep the limits"
    if result.trial is not None:
        objective = (
            "no objective" if result.objective is None else f"{result.objective:.5g} {study.objective.unit}"
        )
        kept = f"within limits in {result.fresh_runs_feasible} of {FRESH_RUNS} fresh runs"
        found = f"trial {result.trial:<3} {objective.strip()}, {kept}"
    return f"Seed {result.seed:<4} {found}; {result.infeasible_trials} trials broke a limit or tripped"


def summary_table(study: Study, results: Sequence[Result]) -> str:
    """The quantiles over all campaigns, as text.

    A campaign that recommends nothing ranks last, so that leaving it out cannot flatter the rest.
    """
    budget, curves = study.search.budget, _curves(results)
    unit = f" ({study.objective.unit})" if study.objective.unit else ""
    rows = [
        (f"expected after {trials}", curves[:, trials - 1])
        for trials in sorted({budget // 4, budget // 2, budget} - {0})
        if np.isfinite(curves[:, trials - 1]).any()
    ]
    rows.append(("on fresh runs", np.array([result.objective for result in results], float)))
    title = f"Recommended objective{unit}"
    width = max(len(title), 24)
    lines = [
        f"{title:<{width}}" + "".join(f"{word:>11}" for word in ("worst", "25%", "median", "75%", "best"))
    ]
    for name, values in rows:
        ranked = _quantiles(study, values, [0, 0.25, 0.5, 0.75, 1])
        lines.append(
            f"{name:<{width}}" + "".join(f"{'none' if np.isnan(v) else f'{v:.5g}':>11}" for v in ranked)
        )
    recommending = sum(result.trial is not None for result in results)
    kept = sum(result.fresh_runs_feasible for result in results)
    broke = np.median([result.infeasible_trials for result in results])
    cpu_s = np.median([result.proposal_cpu_s for result in results])
    lines += [
        "",
        f"{recommending} of {len(results)} campaigns recommend a tuning (strategy {results[0].strategy}); "
        f"{kept} of their {recommending * FRESH_RUNS} fresh runs kept the limits.",
        f"Medians: {broke:g} of {budget} trials broke a limit or tripped; {cpu_s:.2g} s of CPU a proposal.",
        *dict.fromkeys(note for result in results for note in result.notes),
    ]
    return "\n".join(lines)


def write_files(study: Study, results: Sequence[Result], folder: Path) -> None:
    """Write the two tables and the plot that `FILES` names."""
    campaigns, convergence, plot = (folder / name for name in FILES)
    columns = ["seed", "strategy", "trial", "objective", "fresh_runs_feasible"]
    columns += ["infeasible_trials", "tripped_trials", "proposal_cpu_s"]
    _write_csv(
        campaigns,
        [*columns, *study.space.names],
        (
            [*(getattr(result, column) for column in columns)]
            + [study.space.shown(result.tuning or {}).get(name) for name in study.space.names]
            for result in results
        ),
    )
    _write_csv(
        convergence,
        ["seed", "trials", "expected_objective"],
        ([result.seed, *each] for result in results for each in enumerate(result.recommended_objectives, 1)),
    )
    _figure(study, results).savefig(plot, dpi=150)


def _write_csv(path: Path, header: list[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def _figure(study: Study, results: Sequence[Result]) -> Figure:
    curves, trials = _curves(results), np.arange(1, study.search.budget + 1)
    worse, middle, better = np.transpose([_quantiles(study, each, [0.25, 0.5, 0.75]) for each in curves.T])
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    each = axes.plot(trials, curves.T, ".-", color="0.7", linewidth=0.6, markersize=2, drawstyle="steps-post")
    each[0].set_label("each seed")
    axes.fill_between(trials, worse, better, step="post", alpha=0.3, linewidth=0, label="middle half")
    axes.step(trials, middle, where="post", linewidth=2, label="median")
    axes.set_title(f"{study.name}: {results[0].strategy}, {len(results)} seeds", parse_math=False)
    unit = f" ({study.objective.unit})" if study.objective.unit else ""
    axes.set_ylabel(f"recommended objective{unit}", parse_math=False)
    axes.set_xlabel("trials")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _curves(results: Sequence[Result]) -> Array:
    """[campaigns, trials], NaN where nothing is recommended."""
    return np.array([result.recommended_objectives for result in results], float)


def _quantiles(study: Study, objectives: Array, shares: Sequence[float]) -> Array:
    """From the worst at 0 to the best at 1. NaN counts as the worst."""
    worst_first = study.objective.sign * np.sort(study.objective.sign * objectives)[::-1]
    at = np.multiply(shares, len(objectives) - 1)
    below, above = worst_first[np.floor(at).astype(int)], worst_first[np.ceil(at).astype(int)]
    return np.asarray(below + (at % 1) * (above - below))
