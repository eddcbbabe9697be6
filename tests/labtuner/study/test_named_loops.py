"""[loops]: what a study of several loops is given, and which mistakes are refused."""

from pathlib import Path

import pytest

from labtuner.errors import StudyError
from labtuner.study import parse_study
from labtuner.study.each_loop import loops_of

TAGS = "a_PV a_OP a_SP a_Kp a_Ti b_PV b_OP b_SP b_Kp b_Ti b_Td"
CASCADE = '[loops.a]\nstep = 3\nband = 12\n[loops.b]\nmaster = "a"\nband = 30\n'


def study_of(loops=CASCADE, without=""):
    tags = [name for name in TAGS.split() if name not in without.split()]
    lines = "".join(f'{name} = {{ address = {2 * at}, type = "float32" }}\n' for at, name in enumerate(tags))
    rig = '[rig]\ndriver = "tags"\nurl = "modbus://127.0.0.1:5020"\n'
    return parse_study(f"format = 1\n{rig}[rig.tags]\n{lines}{loops}", Path())


def test_the_tunings_names_are_the_tags_and_only_a_masters_set_point_is_written():
    study = study_of()
    assert study.space.names == ["a_Kp", "a_Ti", "b_Kp", "b_Ti", "b_Td"]
    assert study.setpoints == ["a_SP"]
    trips = study.around_readings({"a_SP": 50, "b_SP": 40}).signals
    assert (trips["a_PV"].trip, trips["b_PV"].trip) == ((38, 62), (10, 70))


@pytest.mark.parametrize(("missing", "shared"), [("b_SP", "a_OP"), ("a_OP", "b_SP")])
def test_one_tag_may_be_both_a_masters_output_and_its_slaves_set_point(missing, shared):
    master, slave = loops_of(study_of(without=missing)).values()
    assert master.tag("OP") == slave.tag("SP") == shared
    assert slave.study.signals.keys() == {"PV", "SP", "OP"}


@pytest.mark.parametrize(
    ("loops", "without", "message"),
    [
        (CASCADE.replace('"a"', '"A"'), "", r"loops.b.master.*'A' is not another loop"),
        (CASCADE.replace("step = 3", 'master = "b"'), "", "each other's masters"),
        (CASCADE.replace("step = 3", ""), "", "loops.a.step"),
        (CASCADE + "operating_points = [1, 2]", "", "give the points to its master"),
        (CASCADE + "bump = 2", "", "tested in automatic"),
        (CASCADE + "robustnes = 2", "", "loops.b.robustnes"),
        (CASCADE + "[loop]\nstep = 1", "", r"cannot stand beside \[loops\]"),
        (CASCADE + '[objective]\nminimize = "max(a_PV)"', "", "give each loop an aim"),
        (
            CASCADE + "[parameters]\nKp = { fixed = 1 }",
            "",
            "parameters.Kp.*not a setting of one of the loops",
        ),
        (CASCADE + "[loops.c]\nstep = 1\nband = 3", "", "rig.tags.c_PV"),
        (CASCADE + "".join(f"[loops.{name}]\n" for name in "cde"), "", "there are 5"),
        (CASCADE, "b_OP", "rig.tags.b_OP"),
        (CASCADE, "a_SP", "rig.tags.a_SP"),
        ("[loops]\nstep = 3", "", "belongs to one loop"),
        ('[loop]\nmaster = "a"\nband = 3', "", "a cascade is tuned as a whole"),
    ],
)
def test_a_mistake_is_refused_by_its_key(loops, without, message):
    with pytest.raises(StudyError, match=message):
        study_of(loops, without)
