"""The process that does the guides' slow work: reading a device's tags, and reading recordings.

It writes to no device. Each request, a line of JSON, gets one reply; setup_client.py is the other end.
"""

import json
import traceback
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from labtuner.errors import LabtunerError, LinkError, StudyError
from labtuner.experiment.tag_finder import opened
from labtuner.experiment.tags_rig import device_of
from labtuner.log.json_records import to_json
from labtuner.rig import BrowsableTags, Reading, Tags, TagsWithPids
from labtuner.study import Study
from labtuner.study.fields import validated
from labtuner.study.rig_section import RigSection
from labtuner.system.child_process import private_pipes

Table = dict[str, Any]


class _Link:
    """Keeps the device open from one request to the next, until another is asked for or the link fails."""

    def __init__(self) -> None:
        self._closing = ExitStack()
        self._request: Table | None = None
        self._device: Tags | None = None
        self._names: list[str] = []
        self._unusable: list[Reading] = []
        self._mistake: StudyError | None = None

    def read(self, request: Table) -> Table:
        device = self.device(request)
        readings = [*self._unusable, *(device.inspect(self._names) if self._names else [])]
        return {
            "description": device.description,
            "readings": readings,
            "browsable": isinstance(device, BrowsableTags),
            "has_pids": isinstance(device, TagsWithPids),
            "mistake": self._mistake and [self._mistake.key, self._mistake.problem],
        }

    def device(self, request: Table) -> Tags:
        """`request` is a `tag_watch.Subject`."""
        if self._device is None or request != self._request:
            self.close()
            self._unusable, self._mistake, folder = [], None, Path(request["folder"])
            self._device = self._open_whole(request, folder) or self._open_tags(request["rig"], folder)
            self._request = request
        return self._device

    def close(self) -> None:
        self._device = None
        self._closing.close()

    def _open_whole(self, request: Table, folder: Path) -> Tags | None:
        """Only a study tells which tags are written, and what values are to be expected."""
        if request["study"] is None:
            return None
        try:
            study = validated(Study, request["study"])
            study._folder = folder
            device = device_of(study)
        except StudyError as error:
            self._mistake = error
            return None
        if not request["complete"]:
            return None
        self._closing.enter_context(closing(device)).open()
        used = {*study.signals, *study.mode_tags, *(() if study.hosted else study.space.names)}
        self._names = [name for name in study.rig.tags if name in used]
        return device

    def _open_tags(self, rig: Table, folder: Path) -> Tags:
        """A tag that is half typed is left out, so that the others are still read."""
        tags = dict(rig.get("tags", {}))
        while True:
            try:
                self._names = list(tags)
                return self._closing.enter_context(
                    opened(validated(RigSection, rig | {"tags": tags}, "rig"), folder)
                )
            except StudyError as error:
                name, _, key = error.key.removeprefix("rig.tags.").partition(".")
                if tags.pop(name, None) is None:
                    raise
                self._unusable.append(Reading(name, None, problem=f"{key}: {error.problem}".lstrip(": ")))


def _answer(job: Table, link: _Link) -> object:
    match job["job"]:
        case "read":
            return link.read(job["subject"])
        case "browse":
            device = link.device(job["subject"])
            return device.browse(job["node"]) if isinstance(device, BrowsableTags) else []
        case "pid_keys":
            device = link.device(job["subject"])
            return device.pid_keys(job["node"]) if isinstance(device, TagsWithPids) else {}
    # Imported here, since it takes seconds that a link should not wait for.
    from .recordings import JOBS

    return JOBS[job.pop("job")](**job)


def _reply(job: Table, link: _Link) -> Table:
    try:
        return {"kind": "result", "value": _answer(job, link)}
    except StudyError as error:
        key, problem = error.key, error.problem
    except (LabtunerError, OSError) as error:
        key, problem = "", str(error)
        if isinstance(error, LinkError):
            link.close()
    except Exception as error:
        traceback.print_exc()
        key, problem = "", f"Something unexpected went wrong: {error!r}"
    return {"kind": "error", "value": [key, problem]}


def main() -> None:
    requests, replies = private_pipes()
    with closing(_Link()) as link, suppress(BrokenPipeError):
        for line in requests:
            print(to_json(_reply(json.loads(line), link)), file=replies, flush=True)


if __name__ == "__main__":
    main()
