"""What a campaign has in the rig, noted outside its log, so that no other takes it for the plant's own.

The note is on disk before the first write, and goes once the plant is restored. One that outlasts its
campaign counts for as long as the rig holds one of its values.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from labtuner.errors import LabtunerError, RigError
from labtuner.experiment import notices
from labtuner.experiment.identity import Location, any_overlap, locations, url_location
from labtuner.experiment.tags_rig import device_of
from labtuner.log import Log
from labtuner.loops.records import Plan
from labtuner.records import Tuning
from labtuner.rig import Settings, Write
from labtuner.scoring.bands import destinations
from labtuner.study import Study, parse_study
from labtuner.study.each_loop import loops_of

# The relative difference that a float32, with its seven digits, cannot keep.
_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class _Setting:
    own: float
    """The plant's own value."""
    ours: list[float]
    """What the campaign has written since the last restore, or was about to."""
    resolution: float
    """The tag's step, where it holds a whole number."""
    reach: float
    """How far a loop's experiment may move it. That sizes its step as it goes, so this counts until then."""
    way: tuple[float, float] | None = None
    """The lowest and highest set-point of a journey to an operating point. All between them count."""

    def is_left(self, reading: float) -> bool:
        def reads(value: float, within: float = 0.0) -> bool:
            return abs(reading - value) <= within + max(_SAME_VALUE * abs(reading), self.resolution / 2)

        on_the_way = self.way is not None and reads(sum(self.way) / 2, (self.way[1] - self.way[0]) / 2)
        return not reads(self.own) and (
            on_the_way or reads(self.own, self.reach) or any(map(reads, self.ours))
        )


@dataclass(frozen=True)
class _Note:
    log: str
    """Empty in the note of a server, which does not know its client's log."""
    log_created: str
    study_text: str
    study_folder: str
    tags: dict[str, list[Location]]
    settings: dict[str, _Setting]

    def left_in(self, readings: Settings) -> Settings:
        return {name: value for name, value in readings.items() if self.settings[name].is_left(value)}


@dataclass(frozen=True)
class _Server:
    address: Location
    tags: dict[str, Location]


_NOTES = notices.Board("leftovers", _Note)
_SERVERS = notices.Board("servers", _Server)


@contextmanager
def announcing_server(study: Study, url: str) -> Iterator[None]:
    """Meanwhile, campaigns on this computer know which tags they write through the server at `url`."""
    notice = notices.Notice(_SERVERS)
    if study.rig.driver != "sim":
        notice.post(_Server(Location(*url_location(url)), locations(study)))
    try:
        yield
    finally:
        notice.withdraw()


class OwnLeftovers:
    """The note of one log's campaign, or of a server. It waits for the disk: keep it from a restore."""

    def __init__(self, study: Study, log: Log | None = None) -> None:
        self._study = study
        self._path, self._created = (str(log.path.resolve()), log.created) if log else ("", "")
        self._notice = notices.Notice(_NOTES, _note_name(self._created, study) if log else "")
        self._note: _Note | None = None

    def begin(
        self,
        tags: dict[str, list[Location]],
        own: Settings,
        tuning: Tuning,
        experiment: bool,
        plan: Plan | None = None,
    ) -> None:
        """Note that this tuning, and with `experiment` the study's set-points, are about to replace `own`."""
        study, planned, reaches = self._study, list(tuning.items()), {}
        if experiment and study.designs_experiments:
            for loop in loops_of(study).values():
                bump = loop.section.bump
                reaches[loop.tag("OP" if bump else "SP")] = bump or loop.study.step_and_band[0]
        elif experiment:
            planned += study.experiment.reset_values.items()
            planned += [(name, v) for name, steps in study.experiment.setpoints.items() for _, v in steps]
        settings, points = (
            {},
            {study.tag_of(name, "SP"): at for name, at in destinations(study, plan).items()},
        )
        for name in own:
            if name in tags and not study.is_switch(name):
                tag = study.rig.tags.get(name)
                resolution = abs(tag.scale) if tag and "int" in (tag.type or "") else 0.0
                ours = [value for each, value in planned if each == name]
                reach, point = reaches.get(name, 0.0), points.get(name)
                way = (
                    None if point is None else (min(own[name], point - reach), max(own[name], point + reach))
                )
                settings[name] = _Setting(own[name], ours, resolution, reach, way)
        self._note = _Note(self._path, self._created, study.text, str(study.folder), tags, settings)
        self._notice.post(self._note)

    def add(self, writes: Iterable[Write]) -> None:
        """The values as they were really written, which a PLC may have rounded or limited."""
        for write in writes:
            setting = self._setting(write.name)
            if setting and not setting.way and write.value not in (setting.own, *setting.ours):
                ours = [*setting.ours, write.value]
                # A bump goes as far the other way next.
                ours += [2 * setting.own - write.value] * (write.reason == "bump")
                self._change(write.name, replace(setting, ours=ours, reach=0.0))

    def adopt(self, own: Settings) -> None:
        for name, value in own.items():
            if setting := self._setting(name):
                self._change(name, replace(setting, own=value))

    def end(self) -> None:
        """The plant is restored."""
        self._note = None
        self._notice.withdraw()

    def abandon(self) -> None:
        """The work is over. If the plant is not restored, the note counts from now on."""
        self._notice.abandon()

    def _setting(self, name: str) -> _Setting | None:
        return self._note.settings.get(name) if self._note else None

    def _change(self, name: str, setting: _Setting) -> None:
        assert self._note is not None
        self._note = replace(self._note, settings=self._note.settings | {name: setting})
        self._notice.post(self._note)


class OthersLeftovers:
    """The notes that campaigns which are over have left on any tag that this study writes."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.tags = _tags_behind_any_server(study)
        self._read_apart: dict[Path, Settings] = {}

    def read_foreign_tags(self) -> None:
        """Read, as their own studies name them, the noted tags that this study lacks or decodes otherwise.

        Call it before the rig's link is opened, since many devices serve only one.
        """
        for file, note in self._notes().items():
            if note.settings.keys() - self._as_noted(note, dict.fromkeys(self.tags, 0.0)).keys():
                # If the device does not answer, the rig's own link will say so.
                with suppress(LabtunerError):
                    theirs = parse_study(note.study_text, Path(note.study_folder), note.log)
                    if theirs.rig.driver == self._study.rig.driver == "tags":
                        with closing(device_of(theirs)) as device:
                            device.open()
                            self._read_apart[file] = device.read(list(note.settings))

    def refuse(self, present: Settings) -> None:
        """Raises RigError while the rig holds any."""
        for file, note in self._notes().items():
            if left := note.left_in(self._readings(file, note, present)):
                raise RigError(_refusal(file, note, left))

    def forget_outlived(self, present: Settings) -> None:
        """Remove the notes whose values are all gone, or an operator's equal entry would be refused later."""
        for file, note in self._notes().items():
            readings = self._readings(file, note, present)
            if readings.keys() == note.settings.keys() and not note.left_in(readings):
                notices.remove(file)

    def _readings(self, file: Path, note: _Note, present: Settings) -> Settings:
        return self._read_apart.get(file, {}) | self._as_noted(note, present)

    def _notes(self) -> dict[Path, _Note]:
        """Those that name a log come first."""
        return {
            file: note
            for file, note in sorted(_NOTES.read().items(), key=lambda each: not each[1].log)
            if any_overlap(_flat(self.tags), _flat(note.tags)) and not notices.author_is_alive(file)
        }

    def _as_noted(self, note: _Note, present: Settings) -> Settings:
        """Our readings under the note's names and in its scales, as far as they are of the same tags."""
        return {
            name: converted
            for name in note.settings
            for theirs in note.tags[name]
            for our_name, value in present.items()
            for ours in self.tags.get(our_name, [])
            if (converted := ours.converted(value, theirs)) is not None
        }


def _tags_behind_any_server(study: Study) -> dict[str, list[Location]]:
    """By name: the study's own location, and the real one where a server of this computer passes it on."""
    tags = {name: [location] for name, location in locations(study).items()}
    if study.rig.kind != "tags":
        address = Location(*url_location(study.rig.url or ""))
        for file, server in _SERVERS.read().items():
            if server.address.overlaps(address) and notices.author_is_alive(file):
                for name, location in server.tags.items():
                    tags.setdefault(name, []).append(location)
    return tags


def _flat(tags: Mapping[str, list[Location]]) -> list[Location]:
    return [location for each in tags.values() for location in each]


def _note_name(log_created: str, study: Study) -> str:
    """The same wherever the log is moved to."""
    return hashlib.sha256(f"{log_created} {study.name} {study.source}".encode()).hexdigest()[:24]


def _refusal(file: Path, note: _Note, left: Settings) -> str:
    def listed(values: Settings) -> str:
        return ", ".join(f"{name} = {value:.7g}" for name, value in values.items())

    whose = f"the campaign of {note.log}" if note.log else "a campaign through labtuner serve"
    remedy = "That log has been moved or deleted. If you still have it: labtuner restore LOG"
    if not note.log:
        remedy = "Serve the rig as before, and where that campaign has its log, run: labtuner restore LOG"
    with suppress(LabtunerError), Log.open(note.log) as log:
        if log.created == note.log_created:
            remedy = f"To put the plant's own values back: labtuner restore {note.log}"
    return (
        f"nothing was written, because the rig still holds {listed(left)} from {whose}, "
        f"which ended without restoring the plant.\n{remedy}\n"
        f"Or enter them by hand: {listed({name: each.own for name, each in note.settings.items()})}\n"
        f"If the present values are meant to stay, delete {file}"
    )
