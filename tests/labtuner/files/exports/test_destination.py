import errno
from pathlib import Path

import pytest
from small_log import small_log

from labtuner.errors import InputError, LabtunerError
from labtuner.files.exports import export


@pytest.fixture
def log(tmp_path):
    with small_log(tmp_path / "a.sqlite") as writer:
        yield writer


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("target", "file"),
    [("x.xlsx",) * 2, ("x.json",) * 2, ("x.mat",) * 2, ("x.html",) * 2, (".", "study.toml")],
)
def test_a_file_of_the_users_is_replaced_only_when_asked(log, tmp_path, target, file):
    (tmp_path / file).write_text("a week of work")
    with pytest.raises(InputError, match="--overwrite"):
        export(log, tmp_path / target)
    assert (tmp_path / file).read_text() == "a week of work"
    assert not (tmp_path / "trials.csv").exists()
    export(log, tmp_path / target, overwrite=True)
    assert b"a week of work" not in (tmp_path / file).read_bytes()


def test_an_earlier_export_is_replaced_unless_it_was_edited(log, tmp_path):
    out = tmp_path / "out"
    export(log, out)
    (out / "mine.txt").write_text("kept")
    log.set_note(4, "the later note")
    export(log, out)
    assert "the later note" in (out / "trials.csv").read_text(encoding="utf-8")
    assert (out / "mine.txt").read_text() == "kept"
    (out / "trials.csv").write_text("edited")
    with pytest.raises(InputError, match=r"trials\.csv exists"):
        export(log, out)


def test_a_log_is_never_overwritten(log, tmp_path):
    with small_log(tmp_path / "other.json") as other, pytest.raises(InputError, match="never overwritten"):
        export(other, other.path, overwrite=True)
    with pytest.raises(InputError, match="never overwritten"):
        export(log, tmp_path / "other.json", overwrite=True)


@pytest.mark.parametrize("name", ["out.csv", "out.pdf", "a.sqlite"])
def test_an_unknown_ending_gets_the_list_of_formats(log, tmp_path, name):
    with pytest.raises(InputError, match=r"\.xlsx, \.json, \.mat or \.html"):
        export(log, tmp_path / name)


@pytest.mark.parametrize("name", ["out", "out.xlsx", "out.json", "new/deep/out", "new/out.mat"])
def test_a_failure_half_way_changes_nothing(log, tmp_path, monkeypatch, name):
    folder = tmp_path / "exports"
    for earlier in ("out", "out.xlsx", "out.json"):
        export(log, folder / earlier)
    before, traces = snapshot(folder), log.traces

    def failing(number):
        if number == 6:
            raise OSError(errno.ENOSPC, "No space left on device")
        return traces(number)

    monkeypatch.setattr(log, "traces", failing)
    with pytest.raises(LabtunerError, match="No space left"):
        export(log, folder / name)
    assert snapshot(folder) == before


def test_a_file_held_open_by_a_spreadsheet_leaves_the_whole_earlier_export(log, tmp_path, monkeypatch):
    out = tmp_path / "out"
    export(log, out)
    (out / "recordings.csv").unlink()
    before, replace = snapshot(out), Path.replace
    log.set_note(4, "changes events.csv, which is moved first")

    def as_on_windows(source, target):
        if out / "trials.csv" in (source, target):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(LabtunerError, match="another process"):
        export(log, out)
    assert snapshot(out) == before
