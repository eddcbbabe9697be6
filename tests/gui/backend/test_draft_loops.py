"""Adding, naming and removing the loops of a study that is being edited."""

from pathlib import Path

import pytest
from labtuner.gui.backend.draft import Draft
from labtuner.gui.backend.draft_loops import (
    DraftLoop,
    add_loop,
    bring_back_loop,
    loops_in,
    possible_masters,
    remove_loop,
    rename_loop,
)

from labtuner.errors import InputError

RIG = """
[rig]
driver = "tags"
url = "modbus://127.0.0.1:5020"
mode = "mode"
automatic = 2

[rig.tags]
PV = { address = 0 }    # TT101
SP = { address = 1 }
OP = { address = 2 }
Kp = { address = 3 }
Ti = { address = 4 }
mode = { address = 5 }

[signals]
PV = { unit = "PV", trip = [0, 90] }
"""
ALONE = f"format = 1\n{RIG}\n[loop]\nstep = 5    # ask Ann\nband = 12\noperating_points = [30]\n"
IN_ONE_LINE = f"format = 1\nloop = {{ step = 5, band = 12, operating_points = [30] }}\n{RIG}"
MAIN = DraftLoop("main")


def draft_of(text):
    return Draft(text, Path(), "study.toml")


@pytest.mark.parametrize("text", [ALONE, IN_ONE_LINE])
@pytest.mark.parametrize("relation", ["master", "slave", "neighbour"])
def test_a_loop_that_is_added_and_removed_leaves_the_study_as_it_was(text, relation):
    draft, before = draft_of(text), draft_of(text)
    add_loop(draft, relation)
    rename_loop(draft, MAIN, "reactor")
    assert draft.get("loops.reactor.mode") == "reactor_mode" and not draft.has("rig.mode")
    assert draft.get("signals.reactor_PV") == {"unit": "PV", "trip": [0, 90]}
    assert draft.has("loops.reactor.step") == (relation != "master")
    remove_loop(draft, DraftLoop(relation))

    assert draft.table == before.table and draft.study is not None
    assert draft.text.count("#") == text.count("#") or relation == "master"


def test_a_removed_loop_comes_back_with_its_tags_and_its_place_in_the_cascade():
    draft = draft_of(ALONE)
    add_loop(draft, "slave")
    add_loop(draft, "slave")
    draft.change({"rig.tags.slave_PV": {"address": 10}, "loops.slave.band": 8})
    rename_loop(draft, DraftLoop("slave"), "jacket")
    whole = draft.table
    assert [loop.master(draft) for loop in loops_in(draft)] == [None, MAIN, DraftLoop("jacket")]
    assert possible_masters(draft, MAIN) == []

    for name in ("slave2", "jacket"):
        remove_loop(draft, DraftLoop(name))
    assert draft.table == draft_of(ALONE).table
    for name in ("jacket", "slave2"):
        bring_back_loop(draft, DraftLoop(name))
    assert draft.table == whole


def test_the_last_loop_keeps_its_name_if_a_plain_name_is_taken():
    draft = draft_of(ALONE)
    add_loop(draft, "neighbour")
    draft.change({"rig.tags.mode": {"address": 20}, "rig.mode": "mode"})
    remove_loop(draft, DraftLoop("neighbour"))
    assert draft.study.loops["main"].mode == "main_mode" and draft.study.rig.tags["mode"].address == 20


@pytest.mark.parametrize("name", ["neighbour", "a.b", ""])
def test_a_name_that_cannot_be_had_changes_nothing(name):
    draft = draft_of(ALONE)
    add_loop(draft, "neighbour")
    before = draft.text
    with pytest.raises(InputError):
        rename_loop(draft, MAIN, name)
    assert draft.text == before
