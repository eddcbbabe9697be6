"""Rebuilds the output of a PLC's own loop that is not logged, from its equations and what it measured."""

from collections.abc import Sequence

import numpy as np

from labtuner.controllers.batch import BatchController
from labtuner.records import Array, Trace, Tuning
from labtuner.twin.learning import linear_surprise
from labtuner.twin.runs import Layout

_MOST_COMPARED = 6


def rebuild(
    layout: Layout, controller: BatchController, traces: Sequence[tuple[Tuning, Trace]]
) -> tuple[list[dict[str, Array]], float | None]:
    """For each trace the missing column, if any; and the output at which the loop rests, if it was sought.

    That level shows only where the output reaches a limit. Until then the middle of its range is taken.
    """
    study = layout.study
    name = next((each for each in layout.inputs if each not in study.inputs), None)
    rows = [row for row, each in enumerate(traces) if name and _replayable(layout, *each)]
    found: list[dict[str, Array]] = [{} for _ in traces]
    if name is None or not rows:
        return found, None
    usable, level = [traces[row] for row in rows], None
    if layout.steered:
        low, high = layout.inputs[name]
        level = (low + high) / 2
        for shares in ([0, -0.15, 0.15, -0.3, 0.3, -0.45, 0.45], [0, -0.05, 0.05], [0, -0.02, 0.02]):
            levels = np.clip(level + (high - low) * np.array(shares), low, high)
            level = _likeliest(layout, controller, usable[-_MOST_COMPARED:], name, levels)
    for row, values in zip(rows, _replay(layout, controller, usable, name, level), strict=True):
        found[row][name] = values
    return found, level


def _replayable(layout: Layout, tuning: Tuning, trace: Trace) -> bool:
    study = layout.study
    duration_s = study.experiment.sample_time_s * (len(trace) - 1)
    return (
        {*study.space.names} <= {*tuning}
        and {*study.outputs, *study.setpoints} <= {*trace.columns}
        and bool(np.isclose(np.ptp(trace.time_s), duration_s, rtol=0.05))
    )


def _likeliest(
    layout: Layout,
    controller: BatchController,
    traces: Sequence[tuple[Tuning, Trace]],
    name: str,
    levels: Array,
) -> float:
    """The first of the levels, unless another explains the traces clearly better."""
    outputs = _replay(layout, controller, [*traces] * len(levels), name, np.repeat(levels, len(traces)))
    surprises: dict[bytes, tuple[float, float]] = {}
    for index, level in enumerate(levels):
        moves = [each - level for each in outputs[index * len(traces) :][: len(traces)]]
        key = (np.concatenate(moves).round(6) + 0.0).tobytes()
        runs = [layout.experiment(trace, {name: m}) for (_, trace), m in zip(traces, moves, strict=True)]
        if key not in surprises and any(runs):
            surprise = linear_surprise([run for run in runs if run], layout.known({name: 0.0}))
            surprises[key] = (surprise + 5.0 * (index > 0), float(level))
    return min(surprises.values(), default=(0.0, float(levels[0])))[1]


def _replay(
    layout: Layout,
    controller: BatchController,
    traces: Sequence[tuple[Tuning, Trace]],
    name: str,
    level: Array | float | None,
) -> list[Array]:
    longest = max(len(trace) for _, trace in traces)
    columns = {
        each: np.array(
            [np.pad(trace.columns[each], (0, longest - len(trace)), "edge") for _, trace in traces]
        )
        for each in (*layout.study.outputs, *layout.study.setpoints)
    }
    batch, outputs = controller.batch([tuning for tuning, _ in traces]), []
    for step in range(longest):
        measured = {each: values[:, step] for each, values in columns.items()}
        if step == 0 and level is not None:
            measured[name] = level + np.zeros(len(traces))
        outputs.append(batch.step(measured)[name])
    return [values[: len(trace)] for values, (_, trace) in zip(np.transpose(outputs), traces, strict=True)]
