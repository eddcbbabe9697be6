"""Writing a log. Each method is one transaction, which is on disk when it returns."""

import json
import platform
import sqlite3
import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from os import PathLike
from pathlib import Path
from typing import Self

from labtuner.log.database import Database
from labtuner.log.json_records import to_json
from labtuner.log.ownership import Ownership
from labtuner.log.reader import (
    ADAPTED,
    OPERATED,
    READ_BACK,
    SENT,
    SETPOINT_REASON,
    Log,
    LoggedCode,
    PlantState,
    now,
)
from labtuner.log.told import Told
from labtuner.loops.records import Route
from labtuner.records import (
    Advice,
    LearntModel,
    Origin,
    Proposal,
    ReadBack,
    Sample,
    Score,
    State,
    Status,
    Trace,
    Tuning,
)
from labtuner.rig import RigInfo, Settings, Write
from labtuner.study import Study

_LIBRARIES = (
    "labtuner",
    "numpy",
    "scipy",
    "casadi",
    "numba",
    "trieste",
    "gpflow",
    "tensorflow",
    "pyzmq",
    "pymodbus",
)


class LogWriter(Log):
    """Holds the log's lock from opening to closing."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self.on_writes: Callable[[Sequence[Write]], object] = lambda writes: None
        """Is shown each write to the rig as it is logged, in the thread that logs it."""
        try:
            database.require_intact()
            self._ownership = Ownership(database.path)
        except BaseException:
            database.close()
            raise

    @classmethod
    def create(cls, path: str | PathLike[str], study: Study) -> Self:
        """A new log that holds the study. Raises InputError if the file exists."""
        log = cls(Database.create(Path(path)))
        try:
            with log.transaction():
                log._set_fact(ADAPTED, True)
                log.revise(study)
                log.record_versions()
        except BaseException:
            log.discard()
            raise
        return log

    def close(self) -> None:
        super().close()
        self._ownership.release()

    def discard(self) -> None:
        """Close and delete a log that holds nothing yet."""
        self.close()
        with suppress(OSError):
            self.path.unlink()

    def revise(self, study: Study) -> None:
        """Store the study as it stands from now on. Its earlier forms stay in the log."""
        self._execute(
            "INSERT INTO studies VALUES (NULL, ?, ?, ?, ?)",
            now(),
            study.source,
            str(study.folder),
            study.text,
        )

    def record_versions(self) -> None:
        versions = {"python": platform.python_version(), "system": platform.platform()}
        versions["sqlite"] = sqlite3.sqlite_version
        for library in _LIBRARIES:
            with suppress(PackageNotFoundError):
                versions[library] = version(library)
        if versions != self.versions():
            self._execute("INSERT INTO versions VALUES (NULL, ?, ?)", now(), json.dumps(versions))

    def add_code(self, code: LoggedCode) -> None:
        self._set_fact("code", [*self.code(), code])

    @property
    def stored_state(self) -> State:
        """The state in which the log was left. One that was still at work reads as CRASHED."""
        state = State(self._fact("state", State.READY))
        return State.CRASHED if state.active else state

    def set_state(self, state: State) -> None:
        self._set_fact("state", state)

    def set_plant(self, plant: PlantState) -> None:
        with self.transaction():
            self._set_fact("plant", plant)
            if plant in ("restored", "applied"):
                self._set_fact("only tuning", False)

    def set_changed(self, only_tuning: bool) -> None:
        """Before the first write after a restore."""
        with self.transaction():
            self.set_plant("changed")
            self._set_fact("only tuning", only_tuning)

    def set_route(self, route: Route) -> None:
        """Before the loops take it, so that they can go back the same way after a crash."""
        self._set_fact("route", route)

    def set_applied(self, number: int | None) -> None:
        """A tuning applied over another does not make the log forget the plant's own."""
        with self.transaction():
            self._set_fact("before_applying", None if number is None else self.own_settings)
            self._set_fact("applied", number)

    def set_rig(self, info: RigInfo) -> None:
        self._set_fact("rig", info)

    def set_original(self, settings: Settings) -> None:
        """Store the settings to go back to. The first whole tuning among them is the present tuning."""
        names = self.study.space.names
        with self.transaction():
            self._set_fact("original", settings)
            if self._fact("present") is None and all(name in settings for name in names):
                self._set_fact("present", {name: settings[name] for name in names})

    def set_present(self, tuning: Tuning) -> None:
        """For a new log: the tuning that the plant runs, where the rig cannot tell."""
        self._set_fact("present", tuning)

    def begin_trial(
        self, number: int, proposal: Proposal, origin: Origin, repeats: int | None = None
    ) -> None:
        """Stores a tuning before it is sent, in place of any unfinished trial of that number.

        The trial gets the context at hand, unless it is imported.
        """
        tuning, expected = to_json(proposal.tuning), proposal.prediction
        with self.transaction():
            self._execute("UPDATE runs SET status = 'abandoned' WHERE trial = ?", number)
            self._execute(
                "DELETE FROM trials WHERE number = ? AND status IN ('pending', 'interrupted')", number
            )
            self._execute(
                "INSERT INTO trials "
                "(number, status, origin, repeats, requested, tuning, prediction, started_at) "
                "VALUES (?, 'pending', ?, ?, ?, ?, ?, ?)",
                *(
                    number,
                    origin,
                    repeats,
                    tuning,
                    tuning,
                    to_json(expected and replace(expected, trace=None)),
                    now(),
                ),
            )
            for key, value in ((f"plan {number}", proposal.plan), (f"model {number}", proposal.model)):
                if value or self._fact(key):
                    self._set_fact(key, value)
            if origin != "imported" and self.context:
                self.set_told(number, Told(context=self.context))
            trace = to_json(expected and expected.trace)
            self._execute("INSERT OR REPLACE INTO predicted_traces VALUES (?, ?)", number, trace)

    def set_taken(self, number: int, tuning: Tuning, written: bool = True) -> None:
        """The tuning as the rig holds it. It was not `written` where the rig held it already."""
        with self.transaction():
            self._execute(
                "UPDATE trials SET status = 'pending', tuning = ? WHERE number = ?", to_json(tuning), number
            )
            if written:
                self.add_writes(number, [Write(name, value, "tuning") for name, value in tuning.items()])

    def begin_run(self, number: int | None, replicate: int, signals: Iterable[str], source: str = "") -> int:
        """Begin an experiment of trial `number`, or with None a recording. Returns the run's id."""
        row = (number, replicate, json.dumps(list(signals)), source)
        return self._execute(
            "INSERT INTO runs (trial, replicate, signals, source, status) VALUES (?, ?, ?, ?, 'running')",
            *row,
        )

    def add_samples(self, run: int, signals: Sequence[str], samples: Sequence[Sample]) -> None:
        """`signals` gives the order of the values, and must be that of `begin_run`."""
        pack = struct.Struct(f"<{len(signals)}d").pack
        rows = [
            (run, s.step, s.time_s, s.late + 2 * s.solve_failed, pack(*(s.values[name] for name in signals)))
            for s in samples
        ]
        with self._database.transaction() as connection:
            connection.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?)", rows)
            connection.execute(
                "UPDATE runs SET late_samples = late_samples + ?, failed_solves = failed_solves + ? "
                "WHERE id = ?",
                [sum(s.late for s in samples), sum(s.solve_failed for s in samples), run],
            )

    def end_run(self, run: int, trip: str = "") -> None:
        with self.transaction():
            self._execute("UPDATE runs SET status = ? WHERE id = ?", "tripped" if trip else "completed", run)
            if trip:
                self._execute(
                    "UPDATE trials SET trip = ? WHERE number = (SELECT trial FROM runs WHERE id = ?)",
                    trip,
                    run,
                )

    def finish_trial(self, number: int, status: Status, score: Score, trip: str = "") -> None:
        with self.transaction():
            self.set_score(number, status, score, trip)
            self._execute("UPDATE trials SET finished_at = ? WHERE number = ?", now(), number)

    def mark_interrupted(self) -> None:
        """Set aside the run under way, so that it is run again. Complete replicates are kept."""
        with self.transaction():
            self._execute("UPDATE runs SET status = 'abandoned' WHERE status = 'running'")
            self._execute("UPDATE trials SET status = 'interrupted' WHERE status = 'pending'")

    def add_writes(self, number: int | None, writes: Sequence[Write]) -> None:
        if writes:
            self.on_writes(writes)
            with self._database.transaction() as connection:
                rows = [(now(), number, write.name, write.value, write.reason) for write in writes]
                connection.executemany("INSERT INTO writes VALUES (NULL, ?, ?, ?, ?, ?)", rows)

    def add_advice(self, advice: Advice, basis: str) -> None:
        """Store the search's answer, with the digest of the evidence that it rests on."""
        # The memo and the trade-offs are large, and only the latest are of use.
        lasting = to_json(replace(advice, memo={}, trade_offs=[], scores={}))
        with self.transaction():
            self._execute("INSERT INTO advice VALUES (NULL, ?, ?, ?)", now(), basis, lasting)
            self._set_fact("trade-offs", advice.trade_offs)
            self._set_fact("memo", advice.memo)
            for number, score in advice.scores.items():
                self.set_score(number, "completed", score)

    def add_rejection(self, tuning: Tuning) -> None:
        self._execute("INSERT INTO rejections VALUES (NULL, ?, ?)", now(), to_json(tuning))

    def add_read_back(self, number: int, read_back: ReadBack) -> None:
        """It is logged as a rejection too, so that the search is asked anew."""
        with self.transaction():
            for reason, tuning in ((SENT, read_back.requested), (READ_BACK, read_back.taken)):
                self.add_writes(number, [Write(name, value, reason) for name, value in tuning.items()])
            self.add_rejection(read_back.requested)

    def import_trial(
        self,
        tuning: Tuning,
        status: Status,
        score: Score,
        traces: Sequence[Trace] = (),
        trip: str = "",
        model: LearntModel | None = None,
    ) -> int:
        """Store a trial that was run elsewhere. Returns the number that it gets here."""
        with self.transaction():
            number = self.next_number()
            self.begin_trial(number, Proposal(tuning, model=model), "imported")
            for replicate, trace in enumerate(traces, 1):
                self.add_trace(number, replicate, trace)
            self.finish_trial(number, status, score, trip)
        return number

    def import_recording(self, trace: Trace, source: str) -> None:
        self.add_trace(None, 1, trace, source)

    def trim_operation(self, samples: int, notes: int) -> None:
        """Drop the oldest of what operating has logged, to at most so many samples, events and writes."""
        operated = """
            SELECT id, (SELECT max(step) + 1 FROM samples WHERE run = id) FROM runs
            WHERE trial IS NULL AND replicate = ? ORDER BY id DESC
        """
        kinds = "kind IN ('operation', 'setpoint', 'comparison', 'retune')"
        with self.transaction():
            for run, count in self._database.query(operated, [OPERATED]):
                samples -= count or 0
                if samples < 0:
                    self._execute("DELETE FROM samples WHERE run = ?", run)
                    self._execute("DELETE FROM runs WHERE id = ?", run)
            for table, ours in (("events", kinds), ("writes", f"reason = '{SETPOINT_REASON}'")):
                oldest = f"SELECT id FROM {table} WHERE {ours} ORDER BY id DESC LIMIT -1 OFFSET ?"
                self._execute(f"DELETE FROM {table} WHERE id IN ({oldest})", notes)

    def add_trace(self, number: int | None, replicate: int, trace: Trace, source: str = "") -> None:
        names = list(trace.columns)
        rows = zip(trace.time_s.tolist(), *(trace.columns[name].tolist() for name in names), strict=True)
        samples = [
            Sample(step, row[0], dict(zip(names, row[1:], strict=True))) for step, row in enumerate(rows)
        ]
        with self.transaction():
            run = self.begin_run(number, replicate, names, source)
            self.add_samples(run, names, samples)
            self.end_run(run)
