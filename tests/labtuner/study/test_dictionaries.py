"""A study as a dictionary, and NumPy's values in it."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from lab_log import MANUAL

from labtuner.errors import InputError, StudyError
from labtuner.log import Log, LogWriter
from labtuner.study import example_names, load_study, study_path
from labtuner.study.revision import revised


@pytest.mark.parametrize("name", example_names())
def test_a_dictionary_means_what_its_file_means(name):
    table = tomllib.loads(study_path(name).read_text(encoding="utf-8"))
    assert tomllib.loads(load_study(table).text) == table


def test_python_and_numpy_values_are_plain_ones_and_the_log_keeps_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = MANUAL | {
        "rig": {"driver": Path("devices/mine.py"), "url": None},
        "experiment": {"sample_time_s": np.float32(0.1), "steps": np.int64(5)},
        "signals": {"Q": {"range": np.array([0, 100]), "input": np.True_, "safe": np.array(2.5)}},
        "context": {np.str_("assay"): {"range": (90, np.float64(0.1) + 99.2)}},
        "safety": None,
        "name": 'A "name"\\ of\ntwo lines',
    }
    before = repr(copy.deepcopy(given))
    LogWriter.create("a.sqlite", load_study(given)).close()
    assert repr(given) == before
    with Log.open("a.sqlite") as log:
        study = log.study
    assert study.code_files == [tmp_path.resolve() / "devices" / "mine.py"]
    assert (study.experiment.sample_time_s, study.experiment.steps, study.name) == (0.1, 5, given["name"])
    assert (study.signals["Q"].range, study.signals["Q"].safe, study.inputs) == ((0, 100), 2.5, ["Q"])
    assert study.context["assay"].range == (90, 0.1 + 99.2)


def test_overrides_and_revisions_take_them_too():
    study = load_study("cstr", {"search.budget": np.int32(7)})
    assert study.search.budget == 7
    study = revised(
        load_study(MANUAL), {"parameters.hold": {"low": np.float32(45.5), "high": 70, "unit": None}}
    )
    assert study.space["hold"].low == 45.5


@pytest.mark.parametrize(
    "value", [{1, 2}, len, 1j, b"7", [1, None], np.timedelta64(5, "m"), np.array([1j]), {3: 4}, np.nan]
)
def test_any_other_value_is_refused_by_its_key(value):
    with pytest.raises(StudyError, match=r"^search\.budget: "):
        load_study(MANUAL | {"search": {"budget": value}})
    with pytest.raises(StudyError, match=r"^search\.budget: "):
        load_study(MANUAL, {"search.budget": value})


def test_what_is_no_study_is_refused():
    circle = {}
    circle["rig"] = circle
    for given, problem in (({}, "is empty"), (circle, "holds itself"), ([MANUAL], "or a dictionary")):
        with pytest.raises(InputError, match=problem):
            load_study(given)
