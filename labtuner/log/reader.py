"""Reading a log, also while a campaign writes it. Nothing here runs a study's code."""

import hashlib
import json
import sqlite3
import tomllib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from labtuner.errors import InputError
from labtuner.log.database import Database
from labtuner.log.json_records import from_json, from_plain, to_json
from labtuner.log.ownership import is_owned
from labtuner.log.told import Told
from labtuner.loops.records import Plan, Route
from labtuner.records import (
    Advice,
    LearntModel,
    LogEvent,
    Prediction,
    ReadBack,
    Score,
    State,
    Status,
    Trace,
    TradeOff,
    Trial,
    Tuning,
)
from labtuner.rig import RigInfo, Settings
from labtuner.strategy import Evidence
from labtuner.study import Study, parse_study

PlantState = Literal["untouched", "changed", "restored", "restore_failed", "applied"]

ADAPTED = "adapted defaults"
"""The fact that marks a log as made since a gray-box MPC adapts its defaults to the study."""
SENT, READ_BACK = "tuning not run, as sent", "tuning not run, as read back"
"""The reasons of the writes of a tuning that was put back without an experiment."""
OPERATED = 0
"""The replicate's number of a recording that was made while operating."""
SETPOINT_REASON = "set-point in operation"

_TRIALS = """
    SELECT trials.*, total(late_samples) AS late, total(failed_solves) AS failed
    FROM trials LEFT JOIN runs ON runs.trial = number AND runs.status != 'abandoned'
    WHERE ?1 IS NULL OR number = ?1 GROUP BY number ORDER BY number
"""


def now() -> str:
    """The time in UTC, as the log writes it: ISO 8601 with milliseconds."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


@dataclass(frozen=True)
class LoggedWrite:
    """A value that was written to the rig, when, and why."""

    time: str
    trial: int | None
    name: str
    value: float | None
    reason: str


@dataclass(frozen=True)
class LoggedCode:
    """One of the study's Python files, as it was from a trial on. The hash is of the text in UTF-8."""

    file: str
    text: str
    sha256: str
    first_trial: int


class Log:
    """Any thread may use it. Telling, excluding and noting are allowed beside a running campaign."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.path = database.path
        self._study: tuple[int, Study] | None = None

    @classmethod
    def open(cls, path: str | PathLike[str], while_locked: Callable[[], object] | None = None) -> Self:
        """An existing log. For `while_locked`, see `wait_when_locked`."""
        return cls(Database.open(Path(path), while_locked))

    def wait_when_locked(self, while_locked: Callable[[], object]) -> None:
        """Wait without end for a log that another program has locked, calling `while_locked` meanwhile."""
        self._database.wait_when_locked(while_locked)

    def close(self) -> None:
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def study(self) -> Study:
        """As it stands now, after any change of budget or bounds."""
        rows = self._database.query("SELECT * FROM studies ORDER BY id DESC LIMIT 1")
        if not rows:
            raise InputError(f"{self.path}: the log holds no study, so it holds no trials either; start anew")
        if self._study is None or self._study[0] != rows[0]["id"]:
            # A log that was copied to another computer looks for the study's files beside itself.
            folder = Path(rows[0]["folder"])
            folder = folder if folder.is_dir() else self.path.resolve().parent
            study = parse_study(rows[0]["toml"], folder, rows[0]["source"])
            # Logs without this mark were run with fixed defaults, and their tunings mean nothing with others.
            if study.controller and study.controller.kind == "graybox_mpc" and not self._fact(ADAPTED):
                study = parse_study(study.text, folder, study.source, {"controller.defaults": "fixed"})
            self._study = rows[0]["id"], study
        return self._study[1]

    def has_held(self, study: Study) -> bool:
        """Whether this is the log's study, as it is now or was before a change. Comments do not count."""
        texts = self._database.query("SELECT toml FROM studies")
        return tomllib.loads(study.text) in [tomllib.loads(row[0]) for row in texts]

    @property
    def created(self) -> str:
        """When the log was made, which tells it from a later one of the same name."""
        return str(self._database.query("SELECT min(time) FROM studies")[0][0])

    @property
    def state(self) -> State:
        """What the campaign is doing, or CRASHED if it was at work and its process is gone."""
        # Looking at the lock on both sides keeps a campaign that starts or ends just now from seeming dead.
        owned = is_owned(self.path)
        state = State(self._fact("state", State.READY))
        return State.CRASHED if state.active and not owned and not is_owned(self.path) else state

    @property
    def plant(self) -> PlantState:
        """What labtuner last did to the plant's settings."""
        plant: PlantState = self._fact("plant", "untouched")
        return plant

    @property
    def unrestored(self) -> bool:
        """Whether the rig may hold something of ours that nobody chose to leave there."""
        return self.plant in ("changed", "restore_failed")

    @property
    def original(self) -> Settings | None:
        """The tuning and set-points that the rig had when we last took it, to go back to after a crash."""
        original: Settings | None = self._fact("original")
        return original

    @property
    def changed_only_tuning(self) -> bool:
        """Whether it is unrestored from applying a tuning or undoing that, which move no set-point."""
        return self.unrestored and bool(self._fact("only tuning"))

    @property
    def route(self) -> Route | None:
        """That of the latest change to the tuning of [loops]."""
        plain = self._fact("route")
        return None if plain is None else from_plain(Route, plain)

    @property
    def own_settings(self) -> Settings | None:
        """As `original`, but with the tuning from before any of ours was applied."""
        original, before = self.original, self._fact("before_applying")
        if original is None or before is None:
            return original
        tuned = self.study.space.names
        return {n: v for n, v in before.items() if n in tuned} | {
            n: v for n, v in original.items() if n not in tuned
        }

    @property
    def applied(self) -> int | None:
        """The trial whose tuning was left in the rig, unless it has been taken out again."""
        applied: int | None = self._fact("applied")
        return applied

    @property
    def present(self) -> Tuning | None:
        """The tuning that the plant ran before the campaign, where that is known."""
        present: Tuning | None = self._fact("present")
        return present or self.study.space.present

    @property
    def rig(self) -> RigInfo | None:
        """What the rig said of itself when it was last taken. None before that."""
        plain = self._fact("rig")
        return None if plain is None else from_plain(RigInfo, plain)

    @property
    def context(self) -> dict[str, float]:
        """The one at hand, which each new trial gets. It stands until another is given."""
        return dict(self._fact("context", {}))

    def told(self, number: int) -> Told:
        return from_plain(Told, self._fact(f"told {number}", {}))

    def awaiting(self) -> list[int]:
        """The trials that have run and lack a result, other than excluded ones."""
        lacking = "SELECT number FROM trials WHERE status = 'waiting' AND NOT excluded ORDER BY number"
        return [row[0] for row in self._database.query(lacking)]

    def versions(self) -> dict[str, str]:
        """The versions, by name, of the libraries that last wrote the log."""
        rows = self._database.query("SELECT versions FROM versions ORDER BY id DESC LIMIT 1")
        return dict(json.loads(rows[0][0])) if rows else {}

    def code(self) -> list[LoggedCode]:
        """Each text that the study's Python files have had during experiments, oldest first."""
        return [LoggedCode(**each) for each in self._fact("code", [])]

    def trials(self, traces: bool = False) -> list[Trial]:
        """All trials, unfinished and excluded ones too. `traces` brings the predicted ones as well."""
        return [self._trial(row, traces) for row in self._database.query(_TRIALS, [None])]

    def trial(self, number: int, traces: bool = True) -> Trial:
        """One trial. Raises InputError if there is none of that number."""
        rows = self._database.query(_TRIALS, [number]) if abs(number) < 2**63 else []
        if not rows:
            raise InputError(f"{self.path}: there is no trial {number}; the last is {self.next_number() - 1}")
        return self._trial(rows[0], traces)

    def traces(self, number: int) -> list[Trace]:
        """A trial's traces, one for each replicate; of a running trial, as far as it has come.

        Samples that were told afterwards stand at the nearest step.
        """
        runs = "SELECT * FROM runs WHERE trial = ? AND status != 'abandoned' ORDER BY replicate"
        traces = [self._trace(run) for run in self._database.query(runs, [number])]
        return self.told(number).with_samples(self.study, traces) if self.study.sampled else traces

    def is_recorded(self, number: int) -> bool:
        """Whether a trial has a trace of its own. Told samples alone also make one for `traces`."""
        return bool(
            self._database.query("SELECT 1 FROM runs WHERE trial = ? AND status != 'abandoned'", [number])
        )

    def model(self, number: int) -> LearntModel | None:
        """The model on which `learnt_mpc` ran this trial. None for its first, and for other controllers."""
        plain = self._fact(f"model {number}")
        return None if plain is None else from_plain(LearntModel, plain)

    def recordings(self) -> list[tuple[str, Trace]]:
        """Traces that have no tuning, imported or made while operating, each with its source."""
        runs = self._database.query("SELECT * FROM runs WHERE trial IS NULL ORDER BY id")
        return [(run["source"], self._trace(run)) for run in runs]

    def recording_count(self) -> int:
        return int(self._database.query("SELECT count(*) FROM runs WHERE trial IS NULL")[0][0])

    def events(self) -> list[LogEvent]:
        rows = self._database.query("SELECT level, kind, text, trial, time FROM events ORDER BY id")
        return [LogEvent(*row) for row in rows]

    def void_count(self) -> int:
        """How many experiments were void. Each has an event of kind "void" that gives the reason."""
        return int(self._database.query("SELECT count(*) FROM events WHERE kind = 'void'")[0][0])

    def writes(self) -> list[LoggedWrite]:
        rows = self._database.query("SELECT time, trial, name, value, reason FROM writes ORDER BY id")
        return [LoggedWrite(*row) for row in rows]

    def read_backs(self) -> list[ReadBack]:
        """The tunings that were written and put back without an experiment, oldest first."""
        found: list[ReadBack] = []
        writes = "SELECT reason, name, value FROM writes WHERE reason IN (?, ?) ORDER BY id"
        for reason, name, value in self._database.query(writes, [SENT, READ_BACK]):
            if reason == SENT and (not found or found[-1].taken):
                found.append(ReadBack({}, {}))
            if value is not None:
                (found[-1].requested if reason == SENT else found[-1].taken)[name] = value
        return found

    def next_number(self) -> int:
        """The number that a new trial gets. The first is 1."""
        return int(self._database.query("SELECT coalesce(max(number), 0) + 1 FROM trials")[0][0])

    def planned(self) -> Trial | None:
        """The trial that is about to run: a validation run that was just logged, or the unfinished one."""
        rows = self._database.query("SELECT number FROM trials WHERE status = 'pending' ORDER BY number DESC")
        return self.trial(rows[0][0], traces=False) if rows else self.unfinished()

    def unfinished(self) -> Trial | None:
        """The trial that has to be run again. A broken-off validation run does not."""
        waiting = "status IN ('pending', 'interrupted') AND origin != 'validation'"
        number = self._database.query(f"SELECT min(number) FROM trials WHERE {waiting}")[0][0]
        return None if number is None else self.trial(number, traces=False)

    def budget_used(self) -> int:
        """Excluded trials count, since they took reactor time; imports and validation runs do not."""
        counted = "status IN ('completed', 'tripped', 'waiting') AND origin NOT IN ('imported', 'validation')"
        return int(self._database.query(f"SELECT count(*) FROM trials WHERE {counted}")[0][0])

    def advice(self) -> Advice | None:
        """The search's latest answer, which may be older than the latest trial."""
        rows = self._database.query("SELECT advice FROM advice ORDER BY id DESC LIMIT 1")
        advice = from_json(Advice, rows[0][0]) if rows else None
        return advice and replace(advice, trade_offs=from_plain(list[TradeOff], self._fact("trade-offs", [])))

    def advice_is_current(self) -> bool:
        """Whether the search's latest answer rests on all the evidence that the log holds now."""
        rows = self._database.query("SELECT basis FROM advice ORDER BY id DESC LIMIT 1")
        return bool(rows) and rows[0][0] == self.basis()

    def basis(self) -> str:
        """A digest of the evidence. Operating, or a validation run within the limits, does not change it."""
        counted = """
            SELECT (SELECT max(id) FROM studies), (SELECT count(*) FROM rejections),
                (SELECT count(*) FROM runs WHERE trial IS NULL AND replicate != ?),
                (SELECT group_concat(number) FROM (
                    SELECT number FROM trials WHERE status IN ('completed', 'tripped') AND NOT excluded
                    AND NOT (origin = 'validation' AND json_extract(score, '$.feasible')) ORDER BY number))
        """
        of_the_lab = """
            SELECT key, value FROM facts WHERE key = 'context' OR key IN (
                SELECT 'told ' || number FROM trials WHERE status NOT IN ('pending', 'interrupted'))
            UNION SELECT 'waiting', number FROM trials WHERE status = 'waiting' AND NOT excluded ORDER BY 1, 2
        """
        parts = (*self._database.query(counted, [OPERATED])[0], *map(tuple, self._database.query(of_the_lab)))
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def evidence(self) -> Evidence:
        """All that a strategy may know: the study without its rig, and the trials that count."""
        unfinished = self.unfinished()
        run = [
            replace(trial, traces=self.traces(trial.number), model=self.model(trial.number))
            for trial in self.trials()
            if trial.has_run and not trial.excluded
        ]
        return Evidence(
            study=self.study.without_rig(),
            trials=[trial for trial in run if trial.finished],
            number=unfinished.number if unfinished else self.next_number(),
            present=self.present,
            recordings=[trace for _, trace in self.recordings()],
            rejected=[json.loads(row[0]) for row in self._database.query("SELECT tuning FROM rejections")],
            memo=self._fact("memo", {}),
            read_backs=self.read_backs(),
            recommendation=advice.recommendation if (advice := self.advice()) else None,
            waiting=[trial for trial in run if not trial.finished],
            context=self.context,
        )

    def transaction(self) -> AbstractContextManager[object]:
        """Joins several changes into one that happens wholly or not at all."""
        return self._database.transaction()

    def set_context(self, context: Mapping[str, float]) -> None:
        """Use `labtuner.lab.entries`, which checks it."""
        self._set_fact("context", dict(context))

    def set_told(self, number: int, told: Told) -> None:
        """Use `labtuner.lab.entries`, which checks it and scores the trial again."""
        self._set_fact(f"told {number}", told)

    def set_score(self, number: int, status: Status, score: Score, trip: str = "") -> None:
        self._execute(
            "UPDATE trials SET status = ?, score = ?, trip = ? WHERE number = ?",
            *(status, to_json(score), trip, number),
        )

    def exclude(self, number: int, excluded: bool = True, why: str = "") -> None:
        """Hide a spoilt trial from the search, or bring it back. Its data stay."""
        what = "was excluded" if excluded else "was included again"
        self._annotate(number, "excluded", excluded, f"{what}: {why}" if why else what)

    def set_note(self, number: int, note: str) -> None:
        self._annotate(number, "note", note, f"has the note: {note}" if note else "had its note removed")

    def add_event(self, event: LogEvent) -> None:
        with self._database.transaction() as connection:
            row = (event.time or now(), event.level, event.kind, event.text, event.trial)
            connection.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def _annotate(self, number: int, column: str, value: bool | str, what: str) -> None:
        self.trial(number, traces=False)
        with self._database.transaction() as connection:
            connection.execute(f"UPDATE trials SET {column} = ? WHERE number = ?", [value, number])
            self.add_event(LogEvent("info", column, f"Trial {number} {what}", number))

    def _fact(self, key: str, default: Any = None) -> Any:
        rows = self._database.query("SELECT value FROM facts WHERE key = ?", [key])
        return json.loads(rows[0][0]) if rows else default

    def _set_fact(self, key: str, value: Any) -> None:
        self._execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", key, to_json(value))

    def _execute(self, sql: str, *parameters: Any) -> int:
        with self._database.transaction() as connection:
            return connection.execute(sql, parameters).lastrowid or 0

    def _trial(self, row: sqlite3.Row, traces: bool) -> Trial:
        plain = ("number", "status", "origin", "trip", "note", "started_at", "finished_at", "repeats")
        prediction = from_json(Prediction, row["prediction"])
        if traces and prediction:
            stored = self._database.query(
                "SELECT trace FROM predicted_traces WHERE trial = ?", [row["number"]]
            )
            prediction = replace(prediction, trace=json.loads(stored[0][0]))
        plan, told = self._fact(f"plan {row['number']}"), self.told(row["number"])
        return Trial(
            **{name: row[name] for name in plain},
            tuning=json.loads(row["tuning"]),
            requested=json.loads(row["requested"]),
            score=from_json(Score, row["score"]),
            traces=self.traces(row["number"]) if traces else (),
            prediction=prediction,
            late_samples=int(row["late"]),
            failed_solves=int(row["failed"]),
            excluded=bool(row["excluded"]),
            plan=plan and from_plain(Plan, plan),
            model=self.model(row["number"]) if traces else None,
            results=told.results,
            context=told.context,
        )

    def _trace(self, run: sqlite3.Row) -> Trace:
        names = json.loads(run["signals"])
        rows = self._database.query(
            "SELECT time_s, signals FROM samples WHERE run = ? ORDER BY step", [run["id"]]
        )
        table = np.frombuffer(b"".join(row[1] for row in rows), "<f8").reshape(len(rows), len(names))
        columns = {name: table[:, index].astype(float) for index, name in enumerate(names)}
        return Trace(np.array([row[0] for row in rows], float), columns)
