"""A folder of CSV files, with the study and a summary.

The summary holds each file's SHA-256 digest, from which a later export can tell whether it was edited.
"""

import csv
import hashlib
import json
from pathlib import Path

from labtuner.files.exports.columns import TOLD_SAMPLES, escape_formula
from labtuner.files.exports.contents import GENERATOR, Contents
from labtuner.files.exports.json_file import strict_json
from labtuner.files.exports.tables import Value, tables

STUDY = "study.toml"
SUMMARY = "summary.json"
TOLD = f"{TOLD_SAMPLES}.csv"
FILES = ("trials.csv", "samples.csv", TOLD, "recordings.csv", "events.csv", "writes.csv", STUDY, SUMMARY)


def write(contents: Contents, folder: Path) -> None:
    for table in tables(contents):
        # No byte-order mark: a script would find it in the name of the first column.
        with (folder / f"{table.name}.csv").open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(table.header)
            writer.writerows([v if type(v) is float else _cell(v) for v in row] for row in table.rows)
    (folder / STUDY).write_bytes(contents.study.text.encode())
    digests = {file.name: _digest(file) for file in sorted(folder.iterdir())}
    (folder / SUMMARY).write_text(strict_json(contents.metadata() | {"sha256": digests}, 2), encoding="utf-8")


def is_unedited_export(file: Path) -> bool:
    try:
        summary = json.loads(file.with_name(SUMMARY).read_bytes())
        digests = summary["sha256"]
        return summary["generator"] == GENERATOR and (
            file.name == SUMMARY or digests[file.name] == _digest(file)
        )
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False


def _cell(value: Value) -> Value:
    return escape_formula(value) if isinstance(value, str) else value


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
