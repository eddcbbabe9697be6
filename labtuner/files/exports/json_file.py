"""One JSON document, in which each trial holds its own traces."""

import json
import math
import tomllib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from labtuner.files.exports.columns import TOLD_SAMPLES, TRIAL_DETAILS
from labtuner.files.exports.contents import GENERATOR, Contents, feasibility
from labtuner.files.exports.destination import first_bytes
from labtuner.records import Score, Trace, Trial
from labtuner.study import Study

_PREDICTION_FIELDS = ("objective", "objective_sd", "feasible_probability", "confidence")


def write(contents: Contents, path: Path) -> None:
    study = contents.study
    document = contents.metadata() | {
        "study": tomllib.loads(study.text),
        "study_toml": study.text,
        "code": [asdict(each) for each in contents.log.code()],
        "events": [asdict(event) for event in contents.events],
        "writes": [asdict(each) for each in contents.writes],
        "recordings": [{"source": source, **_trace(trace)} for source, trace in contents.log.recordings()],
    }
    with path.open("w", encoding="utf-8") as file:
        # The trials follow one at a time, so that all samples are never in memory at once.
        file.write(strict_json(document).removesuffix("}") + ', "trials": [')
        for index, (trial, traces) in enumerate(contents.traces()):
            entry = _trial(study, trial, traces)
            if study.sampled:
                entry[TOLD_SAMPLES] = {
                    name: {"time_s": sorted(each), "values": [each[time_s] for time_s in sorted(each)]}
                    for name, each in contents.log.told(trial.number).samples.items()
                }
            if model := contents.log.model(trial.number):
                entry["model"] = asdict(model)
            file.write(("\n" if index == 0 else ",\n") + strict_json(entry))
        file.write("\n]}\n")


def is_unedited_export(path: Path) -> bool:
    return first_bytes(path).startswith(f'{{"generator": "{GENERATOR}"'.encode())


def strict_json(value: Any, indent: int | None = None) -> str:
    """Returns JSON text with null for NaN and infinity, since most readers refuse Python's spelling."""
    return json.dumps(_without_nan(value), indent=indent, allow_nan=False, default=str)


def _without_nan(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _trial(study: Study, trial: Trial, traces: list[Trace]) -> dict[str, Any]:
    score = trial.score or Score(None, False)
    return {
        "trial": trial.number,
        "status": trial.status,
        "objective": score.objective,
        "feasible": feasibility(trial),
        "margins": score.margins,
        "chances": score.chances,
        "objectives": score.objectives,
        "tuning": study.space.shown(trial.tuning),
        "context": trial.context,
        "results": trial.results,
        **{name: getattr(trial, name) for name in TRIAL_DETAILS},
        "prediction": {key: getattr(trial.prediction, key) for key in _PREDICTION_FIELDS}
        if trial.prediction
        else None,
        "traces": [{"replicate": number, **_trace(trace)} for number, trace in enumerate(traces, 1)],
    }


def _trace(trace: Trace) -> dict[str, Any]:
    return {"time_s": trace.time_s, "signals": trace.columns}
