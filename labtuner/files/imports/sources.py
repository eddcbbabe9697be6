"""Reads the files and folders that a user names: what each file is, and which files belong together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from labtuner.errors import InputError, suggestion
from labtuner.files.exports import columns, csv_folder
from labtuner.files.exports.destination import SQLITE_SIGNATURE, first_bytes
from labtuner.files.imports.cells import as_text
from labtuner.files.imports.headings import TAG, TIME, HeadingMatcher
from labtuner.files.imports.lab_cells import Entry
from labtuner.files.imports.options import Options
from labtuner.files.imports.other_campaign import read_log, require_comparable
from labtuner.files.imports.own_trials import join_beside_log
from labtuner.files.imports.sheets import open_sheets
from labtuner.files.imports.source_data import SourceData
from labtuner.files.imports.table import Table, listed
from labtuner.files.imports.traces import TableTrace, has_traces, read_traces
from labtuner.files.imports.trials import StatedTrial, as_recording, join_traces, read_table, unusable_trials
from labtuner.log import Log
from labtuner.study import Study, limits, parse_study
from labtuner.system.text_files import read_text

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")
# These are taken only from a folder with no tables, where they are unlikely to be mere notes.
_TEXT_SUFFIXES = (".txt", ".dat", ".log", ".lvm")
# How the files that cannot be imported begin, and what to tell the user.
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password; save it as .xlsx with none, or as CSV",
    b"MATLAB": "a MATLAB file; import the log itself, or its CSV or xlsx export",
    b"{": "JSON; import the log itself, or its CSV or xlsx export",
    b"<": "HTML or XML; import the log itself, or a CSV or xlsx file",
}
# The headers of the exported tables that an import passes over.
_NOT_DATA = (columns.EVENTS, columns.WRITES, ["item", "value"])
# How the header of exported samples ends, for a study without signals.
_NO_SIGNALS = ["step", TIME]
# An exported study is always UTF-8, which takes up to four bytes for what was one byte in the user's file.
_EXPORTED_STUDY_BYTES = 4 * limits.STUDY_BYTES


@dataclass
class _TableGroup:
    """Tables whose trial numbers mean the same trials."""

    stated: list[StatedTrial] = field(default_factory=list)
    traces: list[TableTrace] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    excluded: set[str] = field(default_factory=set)


class SourceReader:
    """Reads files for one study. `notes` collects what was assumed or left out, to tell the user."""

    def __init__(self, study: Study, log: Path | None, options: Options) -> None:
        self._study, self._log, self._options = study, log, options
        self._matcher = HeadingMatcher(study, options.columns)
        self.notes: list[str] = []
        scalable = [*study.quantities, *study.space.names]
        for name in options.scales.keys() - scalable:
            raise InputError(f"--scale {name}: the study has no such signal; {suggestion(name, scalable)}")

    def read(self, paths: Sequence[Path], beside: Log | None = None) -> list[SourceData]:
        """Returns the data of each source, or raises InputError.

        A file that holds both trials and traces is a source by itself. The other files of one folder are read
        together, so that a table of traces can refer to the trials in another file. Tables may also refer to
        the trials of the log `beside`.
        """
        sources: list[SourceData] = []
        groups: dict[Path, list[_TableGroup]] = {}
        for path in {path.resolve(): path for given in paths for path in _files(given)}.values():
            start = self._checked_first_bytes(path)
            if start.startswith(SQLITE_SIGNATURE):
                sources.append(read_log(path, self._study, self._options.as_recordings, self.notes))
            elif start.partition(b"\r\n")[0].decode("latin-1").split(",") not in _NOT_DATA:
                group = self._read_tables(path)
                alone = (group.stated or group.excluded) and (group.traces or group.entries)
                groups.setdefault(path if alone else path.resolve().parent, []).append(group)
        for column in sorted(self._matcher.unused_mappings):
            advice = suggestion(column, sorted(self._matcher.headings_seen))
            raise InputError(f"--map: no file has a column '{column}'; {advice}")
        for together in groups.values():
            sources += self._join(together, beside)
        return sources

    def _join(self, groups: list[_TableGroup], log: Log | None) -> list[SourceData]:
        """Joins the files of one folder, if their traces or results refer to trials.

        Otherwise each file stays a source of its own, so that a copy of a file is recognised as a repeat.
        """
        traces = [found for group in groups for found in group.traces]
        if self._options.as_recordings:
            excluded = {trial for group in groups for trial in group.excluded if trial}
            return [
                SourceData(
                    recordings=[as_recording(found) for found in traces if found.trial not in excluded]
                )
            ]
        entries = [entry for group in groups for entry in group.entries]
        if entries or any(found.trial for found in traces):
            groups = [_TableGroup([each for group in groups for each in group.stated], traces, entries)]
        if log and self._matcher.told_names:
            return [join_beside_log(log, each.stated, each.traces, each.entries) for each in groups]
        return [join_traces(group.stated, group.traces) for group in groups]

    def _checked_first_bytes(self, path: Path) -> bytes:
        try:
            if self._log and path.samefile(self._log):
                raise InputError(f"{path}: a log cannot be imported into itself")
            start = first_bytes(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if path.suffix.lower() == ".toml":
            raise InputError(
                f"{path}: a study holds no trials; to make a new log for it, write --study {path}"
            )
        for mark, kind in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise InputError(f"{path}: cannot be imported, as it is {kind}")
        return start

    def _read_tables(self, path: Path) -> _TableGroup:
        group, unrecognised, understood = _TableGroup(), [], False
        other = self._comparable_study(_exported_study(path), path.parent)
        for sheet in open_sheets(path, self._options.encoding, self._matcher):
            table = Table(sheet, self._matcher, self._options, self.notes)
            if table.first_row == table.header == ["toml"]:
                other = self._comparable_study("\n".join(as_text(cells[0]) for _, cells in table.body), path)
            elif table.first_row in _NOT_DATA or self._add_table(table, group):
                understood = True
            elif table.first_row[-2:] == _NO_SIGNALS or (other and TIME in table):
                # An export's samples are of no use to a study that has none of their signals.
                understood = True
            elif table.header:
                unrecognised.append(table)
        for each in group.stated:
            each.exported_from = other
        if not understood:
            raise self._not_understood(path, unrecognised)
        self.notes += [
            f"{each.sheet.name}: left out, as it names no parameter or signal." for each in unrecognised
        ]
        return group

    def _add_table(self, table: Table, group: _TableGroup) -> bool:
        """Returns whether the table names a parameter, a signal, a result or the context."""
        has_tuning = any(name in table for name in self._study.space.names)
        if not (has_tuning or any(name in table for name in (*self._study.quantities, TAG))):
            return False
        if self._options.as_recordings and not has_tuning and self._matcher.is_from_the_lab(table.headings):
            return True
        table.read()
        if not len(table):
            return TAG not in table
        if self._options.as_recordings:
            if not (has_tuning or has_traces(table)):
                raise table.missing(TIME)
            group.traces += read_traces(table) if has_traces(table) else []
            group.excluded |= unusable_trials(table)
        else:
            stated, traces, entries = read_table(table)
            group.stated += stated
            group.traces += traces
            group.entries += entries
        return True

    def _comparable_study(self, toml: str, source: Path) -> Study | None:
        """Parses and checks the study that came with an export. Returns None if `toml` is empty."""
        if not toml:
            return None
        other = parse_study(toml, source, f"the study in {source}")
        require_comparable(source, other, self._study, self._options.as_recordings, self.notes)
        return other

    def _not_understood(self, path: Path, tables: Sequence[Table]) -> InputError:
        if not tables:
            return InputError(f"{path}: the file is empty")
        study, table = self._study, tables[0]
        signals, told = list(study.signals), [*study.results, *study.context]
        likely = (
            told if told and ("trial" in table or not signals) else [*study.outputs[:1], *study.inputs[:1]]
        )
        advice = table.map_advice(likely[:2] or signals[:1])
        kinds = [
            f"{kind} ({listed(names)})"
            for kind, names in (
                ("a parameter", study.space.names),
                ("a signal", signals),
                ("a result or context", told),
            )
            if names
        ]
        return table.error(
            None,
            f"none of the {'tags' if TAG in table else 'columns'} ({table.columns_listed}) is "
            f"{' or '.join(kinds)} of the study; name them, as in {advice}",
        )


def _files(path: Path) -> Iterator[Path]:
    if path.is_dir():
        # Excel's lock files begin with ~$.
        files = [each for each in sorted(path.glob("[!.~]*")) if each.is_file()]
        tables = [each for each in files if each.suffix.lower() in _TABLE_SUFFIXES]
        tables = tables or [each for each in files if each.suffix.lower() in _TEXT_SUFFIXES]
        if not tables:
            raise InputError(f"{path}: the folder holds no CSV or xlsx file")
        yield from tables
    elif not path.is_file():
        raise InputError(f"{path}: there is no such file or folder")
    elif not (path.name in (csv_folder.STUDY, csv_folder.SUMMARY) and _exported_study(path)):
        yield path


def _exported_study(path: Path) -> str:
    """Returns the text of the study beside a file of a CSV export, or '' for any other file."""
    study = path.with_name(csv_folder.STUDY)
    exported = path.name in csv_folder.FILES and csv_folder.is_unedited_export(study)
    return read_text(study, _EXPORTED_STUDY_BYTES) if exported else ""
