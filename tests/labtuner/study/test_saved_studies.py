import pytest
from small_log import STUDY, small_study

from labtuner.errors import StudyError
from labtuner.study import load_study

SAVED = {
    "Notepad": STUDY.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": STUDY.encode("utf-16"),
    "code page": STUDY.encode("cp1252"),
    "web page": STUDY.replace(" = ", "\u00a0= ").encode(),
    "code fence": f"```toml\n{STUDY}```\n".encode(),
    "letter case": STUDY.replace('"log"', '" Log"').replace('"tags"', '"ＴＡＧＳ"').encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_study_is_the_same_however_it_was_saved(tmp_path, way):
    (tmp_path / "study.toml").write_bytes(SAVED[way])
    study = load_study(tmp_path / "study.toml")
    assert study.model_dump() == small_study().model_dump()
    assert study.signals["PV"].unit == "°C"


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("high = 62", "high = 62,5", "line 28.*high = 62,5; decimals take a point"),
        ("high = 62", "high = .5", "a digit on both sides"),
        ("high = 62", "high = 62 °C", "without its unit"),
        ("high = 62", "high = −62", "minus"),
        ("high = 62", "high = 62\nhigh = 63", "line 29.*given twice"),
        ("high = 62", 'high = "62"', "constraints.overshoot.high: should be a number, not the text '62'"),
        ("high = 62", "hihg = 62", "did you mean 'high'"),
        ('signal = "PV"', "signal = “PV”", "straight quotes"),
        ('signal = "PV"', "signal = PV", "text in straight double quotes"),
        ('driver = "tags"', 'plant = "C:\\models\\plant.py"', "write a path with /"),
        ("input = true", "input = True", "small letters"),
        ("range = [0, 100]", "range = [0, 99,5]", "signals.OP.range: should hold 2 values.*point"),
    ],
)
def test_a_slip_gets_its_place_and_its_remedy(right, wrong, message):
    with pytest.raises(StudyError, match=message):
        small_study(STUDY.replace(right, wrong))


def test_an_override_of_a_misspelt_parameter_gets_the_right_name_and_a_new_one_can_be_added():
    with pytest.raises(StudyError, match=r"parameters\.kp: is not in the study; did you mean 'Kp'"):
        small_study(parameters__kp__low=1)
    assert small_study(parameters__Td__low=0, parameters__Td__high=9).space["Td"].high == 9
