"""Earlier trials, recorded traces and the lab's results, from CSV files, workbooks and other logs."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from labtuner.errors import InputError
from labtuner.files.imports.options import Options
from labtuner.files.imports.sources import SourceReader
from labtuner.files.imports.storing import Imported, store
from labtuner.log import Log
from labtuner.records import LogEvent

__all__ = ["Imported", "Options", "import_files"]

# A judgement: more notes than fit on a screen would not be read.
_MOST_NOTES = 30


def import_files(log: Log, paths: Sequence[str | PathLike[str]], options: Options | None = None) -> Imported:
    """Adds all that the files and folders hold to the log, and returns what was added.

    If any of it cannot be read, this raises InputError and adds nothing. Only a LogWriter takes trials and
    recordings; any log can be told of its own trials.
    """
    files = [Path(path) for path in paths]
    reader = SourceReader(log.study, log.path, options or Options())
    sources = reader.read(files, log)
    if not any(data.trials or data.recordings or data.entries for data in sources):
        told = "no value to tell, " if log.study.results or log.study.context or log.study.sampled else ""
        problem = f"{', '.join(map(str, files))}: there is {told}no finished trial and no trace to import"
        raise InputError(". ".join([problem, *(reader.notes[-1:] if told else [])]))
    with log.transaction():
        imported = store(log, sources)
        notes = list(dict.fromkeys(reader.notes + imported.notes))
        more = [f"There are {len(notes) - _MOST_NOTES} more such notes."] if len(notes) > _MOST_NOTES else []
        imported.notes = notes[:_MOST_NOTES] + more
        if imported.trials or imported.recordings or imported.completed or imported.told:
            names = ", ".join(file.resolve().name for file in files)
            log.add_event(
                LogEvent("info", "import", "\n".join([f"{names}: {imported.text}", *imported.notes]))
            )
    return imported
