"""A log as files for other programs and for people. Each format's libraries are imported when it is used."""

import re
from importlib import import_module
from pathlib import Path

from labtuner.errors import InputError, LabtunerError
from labtuner.exports.destination import require_replaceable, staged
from labtuner.log import Log

__all__ = ["export"]

# Each module has `write(contents, path)` and `is_ours(path)`.
_MODULES = {".xlsx": "workbook", ".json": "json_file", ".mat": "matlab", ".html": "report", ".htm": "report"}


def export(log: Log, path: Path, overwrite: bool = False) -> None:
    """Write .xlsx, .json, .mat or .html, or with no suffix a folder of CSV files. All of it, or nothing.

    An earlier export is replaced, any other file only with `overwrite`, and a log never.
    """
    from labtuner.exports import csv_folder
    from labtuner.exports.contents import Contents

    path = Path(path)
    suffix = path.suffix.lower()
    try:
        if suffix in _MODULES:
            module = import_module(f"{__name__}.{_MODULES[suffix]}")
            path = path.resolve()
            require_replaceable(path, log, module.is_ours, overwrite)
            with staged(path.parent) as stage:
                module.write(Contents.of(log), stage / path.name)
        elif re.fullmatch(r"\.[a-z]{1,8}", suffix) and not path.is_dir():
            raise InputError(
                f"{path}: there is no export to a {suffix} file; end the name in .xlsx, .json, .mat or "
                ".html, or name a folder, with no ending, for CSV files"
            )
        elif path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and the CSV files need a folder; choose another name")
        else:
            for name in csv_folder.FILES:
                require_replaceable(path / name, log, csv_folder.is_ours, overwrite)
            with staged(path) as stage:
                csv_folder.write(Contents.of(log), stage)
    except OSError as error:
        raise LabtunerError(
            f"{path}: the export failed: {error.strerror or error}; nothing was changed. Check that the "
            "folder can be written, that the disk has room and that no other program has the file open"
        ) from error
