"""What has been typed on the Lab page and is not in the log yet. It outlasts any redrawing of the forms."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from PyQt5.QtCore import QObject, pyqtSignal

from labtuner.errors import InputError
from labtuner.lab import entries
from labtuner.lab.typed import checked_context, number
from labtuner.log import Log
from labtuner.records import LogEvent

from .open_study import OpenStudy

AT_HAND = 0
"""Stands in place of a trial's number for the context at hand."""


@dataclass(frozen=True)
class NewSample:
    signal: str
    time: str = ""
    value: str = ""

    @property
    def blank(self) -> bool:
        return not (self.time + self.value).strip()


@dataclass
class Typed:
    """The edits in one form."""

    values: dict[str, str] = field(default_factory=dict)
    """By the name of a result or of the context, or for a logged sample as in `C@1800`."""
    samples: list[NewSample] = field(default_factory=list)
    problem: str = ""
    saving: bool = False
    saved: bool = False

    @property
    def unsaved(self) -> bool:
        return bool(self.values) or not all(each.blank for each in self.samples)

    @property
    def in_words(self) -> str:
        samples = [(f"{each.signal}@{each.time}", each.value) for each in self.samples if not each.blank]
        return ", ".join(f"{name} = {text}" for name, text in [*self.values.items(), *samples])

    @property
    def message(self) -> tuple[str, str]:
        """What to say at the form, and in which tone."""
        if self.problem:
            return f"{self.problem}. Nothing was saved.", "bad"
        if self.unsaved:
            return "Saving…" if self.saving else "Not saved yet.", "muted"
        return "Saved." * self.saved, "good"

    def to_tell(self) -> dict[str, str]:
        """Raises InputError for the mistakes that only a form can make."""
        for name, text in self.values.items():
            if not text.strip():
                raise InputError(f"{name}: a saved value can be corrected, but not taken back; enter one")
        values, times = dict(self.values), set[tuple[str, float]]()
        for each in self.samples:
            if each.blank:
                continue
            if not (each.time.strip() and each.value.strip()):
                raise InputError(f"{each.signal}: a sample needs both its time and its value")
            time_s = number(f"{each.signal}, the time", each.time, "s")
            if (each.signal, time_s) in times or sample_key(each.signal, time_s) in values:
                raise InputError(f"{each.signal}: there are two samples at {time_s:g} s; keep one")
            times.add((each.signal, time_s))
            values[f"{each.signal}@{each.time.strip()}"] = each.value
        return values

    def forget(self, sent: "Typed") -> None:
        """Whatever has been typed since these edits were sent stays."""
        self.values = {name: text for name, text in self.values.items() if sent.values.get(name) != text}
        self.samples = [each for each in self.samples if each not in sent.samples]


def as_text(value: float) -> str:
    """A logged number as its field shows it. It reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def sample_key(signal: str, time_s: float) -> str:
    return f"{signal}@{as_text(time_s)}"


class TypedEntries(QObject):
    changed = pyqtSignal()
    refused = pyqtSignal(int)
    """The form of this trial, or of AT_HAND, has a `problem`."""

    def __init__(self, session: OpenStudy) -> None:
        super().__init__(session)
        self._session = session
        self.forms: defaultdict[int, Typed] = defaultdict(Typed)
        self._handed_over: tuple[Typed, dict[str, float]] | None = None
        session.log.changed.connect(self._forget_context_once_logged)

    @property
    def unsaved(self) -> list[int]:
        """Trials' numbers, and perhaps AT_HAND."""
        return sorted(trial for trial, typed in self.forms.items() if typed.unsaved)

    def in_words(self, trials: Iterable[int]) -> str:
        return "\n".join(
            f"{'The context' if trial == AT_HAND else f'Trial {trial}'}: {self.forms[trial].in_words}"
            for trial in trials
        )

    def logged(self, trial: int) -> dict[str, str]:
        """What the log holds, by the keys of `Typed.values`."""
        if (snapshot := self._session.snapshot) is None:
            return {}
        values = snapshot.summary.context
        if trial != AT_HAND:
            values = snapshot.trials[trial].results | snapshot.trials[trial].context
            for name, samples in snapshot.samples.get(trial, {}).items():
                values |= {sample_key(name, time_s): samples[time_s] for time_s in sorted(samples)}
        return {name: as_text(value) for name, value in values.items()}

    def edit(self, trial: int, name: str, text: str) -> None:
        typed = self.forms[trial]
        typed.values[name] = text
        if text == self.logged(trial).get(name, "") and not typed.saving:
            del typed.values[name]
        self._edited(typed)

    def set_new_samples(self, trial: int, samples: list[NewSample]) -> None:
        self.forms[trial].samples = samples
        self._edited(self.forms[trial])

    def discard(self, trials: Iterable[int]) -> None:
        for trial in trials:
            self.forms.pop(trial, None)
        self.changed.emit()

    def save(self, trials: list[int], then: Callable[[], object] = lambda: None) -> None:
        """Each form is saved wholly or not at all. A problem ends it, and `then` is not called."""
        if not trials:
            then()
            return
        trial, typed = trials[0], self.forms[trials[0]]
        sent = replace(typed, values=dict(typed.values))
        try:
            values = sent.to_tell()
        except InputError as error:
            self._refuse(trial, str(error))
            return

        def write(log: Log) -> None:
            if trial == AT_HAND:
                entries.give_context(log, values)
            elif values:
                entries.tell(log, trial, values)

        def saved() -> None:
            typed.forget(sent)
            typed.saving, typed.saved = False, True
            self.changed.emit()
            self.save(trials[1:], then)

        typed.saving, typed.problem = True, ""
        self._session.log.write_then(write, saved, lambda problem: self._refuse(trial, problem))
        self.changed.emit()

    def hand_over_context(self) -> dict[str, float] | None:
        """The typed part of the context, for a campaign to log. None follows `refused`."""
        study, typed = self._session.study, self.forms[AT_HAND]
        assert study is not None
        # The study may have been edited since.
        typed.values = {name: text for name, text in typed.values.items() if name in study.context}
        try:
            values = checked_context(study, typed.to_tell())
            for name in study.context:
                if name not in values | self.logged(AT_HAND):
                    raise InputError(f"{name}: enter it first, since the next tuning depends on it")
        except InputError as error:
            self._refuse(AT_HAND, str(error))
            return None
        self._handed_over = Typed(dict(typed.values)), values
        return values

    def close(self) -> None:
        """A signal closes the window without a question, so what is unsaved goes among the events."""
        if self.unsaved:
            text = f"This was typed, but not saved, when the window closed. {self.in_words(self.unsaved)}"
            event = LogEvent("warning", "unsaved", text)
            self._session.log.write(lambda log: log.add_event(event), quietly=True)
        self.forms.clear()
        self._handed_over = None

    def _edited(self, typed: Typed) -> None:
        typed.problem, typed.saved = "", False
        self.changed.emit()

    def _refuse(self, trial: int, problem: str) -> None:
        self.forms[trial].problem, self.forms[trial].saving = problem, False
        self.refused.emit(trial)
        self.changed.emit()

    def _forget_context_once_logged(self) -> None:
        snapshot = self._session.snapshot
        if (
            self._handed_over
            and snapshot
            and self._handed_over[1].items() <= snapshot.summary.context.items()
        ):
            self.forms[AT_HAND].forget(self._handed_over[0])
            self._handed_over = None
