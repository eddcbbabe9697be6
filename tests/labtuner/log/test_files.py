"""Files that are no sound log get a clear message and stay as they are."""

import math
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from studies import quick_study

from labtuner.errors import InputError
from labtuner.log import Log, LogWriter
from labtuner.records import Score, Trace

VALUES = [0.1 + 0.2, math.nan, -math.inf, *range(3000)]


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "50% of a log?#µ.sqlite"
    with LogWriter.create(path, quick_study()) as log:
        trace = Trace(np.arange(len(VALUES), dtype=float), {"T_R": np.array(VALUES)})
        log.import_trial({"backoff": 0.1}, "completed", Score(1.0, True), [trace])
    return path


def test_a_closed_log_is_one_file_whose_copy_holds_every_bit(path, tmp_path):
    assert list(tmp_path.iterdir()) == [path]
    with Log.open(shutil.copy(path, tmp_path / "copy.db")) as log:
        np.testing.assert_array_equal(log.trial(1).traces[0].columns["T_R"], VALUES)


def run_sql(path, sql):
    connection = sqlite3.connect(path)
    connection.executescript(sql)
    connection.close()


@pytest.mark.parametrize("opener", [Log, LogWriter])
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20480]), "damaged or cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged or cut short"),
        (lambda path: path.write_bytes(path.read_bytes()[:50]), "not a labtuner log|damaged"),
        (lambda path: path.write_bytes(b""), "not a labtuner log"),
        (lambda path: path.write_text("trial,objective\n" * 99), "not a labtuner log"),
        (lambda path: run_sql(path, "PRAGMA application_id = 0"), "not a labtuner log"),
        (lambda path: run_sql(path, "PRAGMA user_version = 2"), "format 2, from a newer labtuner"),
    ],
)
def test_a_bad_file_is_named_and_left_untouched(path, tmp_path, opener, spoil, words):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=words):
        opener.open(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_damage_in_the_middle_is_found_before_anything_is_written(path):
    content = bytearray(path.read_bytes())
    content[-8192:-4096] = bytes(4096)
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        LogWriter.open(path)
    assert path.read_bytes() == content


def test_a_missing_log_is_not_made_by_looking_for_it(tmp_path):
    with pytest.raises(InputError, match="no such log"):
        Log.open(tmp_path / "typo.sqlite")
    assert list(tmp_path.iterdir()) == []


def test_a_transaction_cut_off_by_a_crash_is_undone_on_opening(path):
    crash = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('PRAGMA cache_size = 1');"
        "c.execute('UPDATE samples SET signals = zeroblob(8)'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", crash, path])
    assert path.with_name(path.name + "-journal").exists()
    with Log.open(path) as log:
        np.testing.assert_array_equal(log.traces(1)[0].columns["T_R"], VALUES)
