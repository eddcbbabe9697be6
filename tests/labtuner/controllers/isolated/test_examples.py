"""The manual's controllers from a file are those of the examples, and do what it says."""

import re
from pathlib import Path

import pytest

from labtuner.campaign.repeat.simulation import Simulator
from labtuner.study import load_study

DOCS = Path(__file__).parents[4] / "docs"


@pytest.mark.parametrize(("page", "example"), [("own-controller", "heater_own"), ("do-mpc", "cstr_dompc")])
def test_the_page_shows_the_examples_code(page, example):
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    blocks, study = (
        re.findall(r"^```(?:python|toml)\n(.*?)\n```", text, re.DOTALL | re.MULTILINE),
        load_study(example),
    )
    assert blocks
    for block in blocks:
        assert block in study.text + study.controller_file.read_text(encoding="utf-8")


def test_the_do_mpc_example_trades_yield_for_its_back_off():
    study = load_study("cstr_dompc")
    tuning = {"move_weight": 0.05, "end_weight": 1.0, "horizon": 3.0, "rate_AB": 40.0}
    with Simulator(study).opened() as simulator:
        bold, careful = (simulator.run(1, tuning | {"backoff": kelvin}) for kelvin in (2.0, 6.0))
    assert bold.failed_solves == careful.failed_solves == 0
    assert bold.score.objective > careful.score.objective
    assert careful.score.margins["temperature"] - bold.score.margins["temperature"] == pytest.approx(4, abs=1)
