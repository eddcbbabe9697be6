import base64
import re

from small_log import small_log

from labtuner.files.exports import export
from labtuner.loops.records import LoopFinding, LoopModel, LoopReport, Performance
from labtuner.records import Advice


def test_the_report_shows_a_loops_model_tunings_responses_and_findings(tmp_path):
    model = LoopModel("A gain of 2.", "self-regulating", 2.0, 5.0, [2.0], [1.0], 0.04, 0.03, 0.0, 0.0)
    responses = {"time_s": [0.0, 9.0], "setpoint_response": [0.0, 1.0], "load_response": [0.0, 0.1]}
    report = LoopReport(
        model,
        [LoopFinding("stiction", "The valve <sticks>.")],
        present=Performance({"PB": 12.5, "Ti": 3.0}, 1, stable=False),
        untried=Performance({"PB": 40.0, "Ti": 0.75}, None, True, 1.58, gain_margin=3.24, **responses),
        units={"PB": "% of span", "Ti": "min"},
    )
    with small_log(tmp_path / "a.sqlite") as log:
        log.add_advice(Advice("guided", loop=report), log.basis())
        export(log, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    section = page[page.index("<h2>The loop") : page.index("<h2>Before and after")]
    rows = [re.findall(r"<t[hd][^>]*>([^<]*)<", row) for row in re.findall(r"<tr>(.*)</tr>", section)]
    assert rows[:5] == [
        ["", "Present (trial 1)", "Not yet run"],
        ["PB, % of span", "12.5", "40"],
        ["Ti, min", "3", "0.75"],
        ["Peak (Ms or Mt)", "unstable", "1.58"],
        ["Gain margin", "-", "3.2"],
    ]
    assert "A gain of 2." in section
    assert "The valve &lt;sticks&gt;." in section
    (figure,) = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]*)', section)]
    assert "not yet run" in figure
    assert ">present<" not in figure
