"""Two studies exclude each other exactly if they write one value of one device, however each spells it."""

import hashlib
import os
import sys
from pathlib import Path

import pytest
from bench_plc import STUDY
from filelock import FileLock, Timeout

from labtuner.errors import RigError
from labtuner.experiment.exclusion import Exclusion
from labtuner.study import load_study, parse_study


def study(url, Kp, Ti, SP, **rig):
    """Nothing connects to `url`."""
    tags = {"Kp": Kp, "Ti": Ti, "SP": SP, **rig.pop("more", {})}
    tags = {
        name: {"address": tag, "type": "float32"}
        if isinstance(tag, int)
        else {"node": tag}
        if isinstance(tag, str)
        else tag
        for name, tag in tags.items()
    }
    changes = {"rig.url": url, "rig.tags": tags} | {f"rig.{key}": value for key, value in rig.items()}
    return parse_study(STUDY.format(port=1), Path(), "bench.toml", changes)


def exclude_each_other(first, second):
    refused = []
    for holder, rival in ((first, second), (second, first)):
        held, other = Exclusion(holder), Exclusion(rival)
        held.acquire(lambda: False)
        try:
            other.acquire(lambda: False)
            refused.append(False)
        except RigError as error:
            refused.append("another campaign is driving" in str(error))
        held.release()
        other.acquire(lambda: False)
        other.release()
    assert refused[0] == refused[1]
    return refused[0]


def bit(number):
    return {"address": 300, "type": "uint16", "bit": number}


MODBUS, S7, LOGIX, OPC = (
    "modbus://127.0.0.1:502",
    "s7://127.0.0.1",
    "logix://127.0.0.1",
    "opc.tcp://127.0.0.1",
)
LOOP = study(MODBUS, 100, 102, 104)
BEATING = study(MODBUS, 100, 102, 104, heartbeat="beat", more={"beat": 50})
IN_S7 = study(S7, "DB7.DBD0", "DB7.DBD4", "MD20")
IN_LOGIX = study(LOGIX, "TIC1.KP", "TIC1.KI", "Flags[2].5")
IN_OPC = study(OPC, "ns=2;s=A.Kp", "ns=2;s=A.Ti", "ns=2;i=7")

SHARED = {
    "localhost": (LOOP, study("MODBUS://LocalHost:502/", 100, 102, 104)),
    "no port": (LOOP, study("modbus://127.0.0.1", 100, 102, 104)),
    "mapped into IPv6": (LOOP, study("modbus://[::ffff:127.0.0.1]", 100, 102, 104)),
    "the device's own unit id": (LOOP, study(MODBUS, 100, 102, 104, unit_id=255)),
    "one tag, under another name": (LOOP, study(MODBUS, 200, 202, 100)),
    "one-based": (LOOP, study(MODBUS, 106, 202, 204, numbering="one_based")),
    "Modicon": (LOOP, study(MODBUS, 40101, 40301, 40303, numbering="modicon")),
    "half a float": (
        LOOP,
        study(MODBUS, {"address": 103, "table": "holding", "type": "int16", "scale": 0.1}, 2, 4),
    ),
    "the heartbeat": (BEATING, study(MODBUS, 200, 202, 204, heartbeat="alive", more={"alive": 50})),
    "a bit of a word": (study(MODBUS, 1, 3, bit(4)), study(MODBUS, 299, 7, 9)),
    "S7": (IN_S7, study("s7://localhost:102?slot=0", "%db007.dbw 2", "DB8.DBD0", "DB8.DBD4")),
    "S7's bit": (IN_S7, study(S7, "DB8.DBD0", "DB8.DBD4", "M23.1")),
    "Logix": (IN_LOGIX, study("logix://localhost:44818?slot=0", "tic1.kp", "B", "C")),
    "Logix's bit": (IN_LOGIX, study(LOGIX, "A", "B", {"node": "flags[2]", "bit": 5})),
    "OPC UA": (IN_OPC, study("opc.tcp://localhost:4840/plc", "ns=2;s=B", "ns=2;s=C", "ns=2;i=07")),
    "OPC UA's URI": (IN_OPC, study(OPC, "nsu=urn:plc;s=A.Kp", "ns=2;s=B", "ns=2;s=C")),
}
APART = {
    "the next registers": (BEATING, study(MODBUS, 106, 108, 98, more={"PV": 100})),
    "one-based": (LOOP, study(MODBUS, 107, 109, 99, numbering="one_based")),
    "another unit": (LOOP, study(MODBUS, 100, 102, 104, unit_id=2)),
    "another port": (LOOP, study("modbus://127.0.0.1:503", 100, 102, 104)),
    "another address": (LOOP, study("modbus://127.0.0.2:502", 100, 102, 104)),
    "a coil": (LOOP, study(MODBUS, 1, 3, {"address": 100, "table": "coil"})),
    "another bit": (study(MODBUS, 1, 3, bit(4)), study(MODBUS, 5, 7, bit(5))),
    "S7": (IN_S7, study(S7, "DB8.DBD0", "DB7.DBD8", "MD24")),
    "Logix": (IN_LOGIX, study(LOGIX, "TIC10.KP", "TIC10.KI", "Flags[2].6")),
    "Logix's next slot": (IN_LOGIX, study(f"{LOGIX}?slot=1", "TIC1.KP", "TIC1.KI", "C")),
    "OPC UA": (IN_OPC, study(OPC, "ns=3;s=A.Kp", "ns=2;s=a.ti", "ns=2;s=7")),
}


@pytest.mark.parametrize("case", SHARED)
def test_a_shared_tag_excludes(case):
    assert exclude_each_other(*SHARED[case])


@pytest.mark.parametrize("case", APART)
def test_loops_with_no_written_tag_in_common_run_side_by_side(case):
    assert not exclude_each_other(*APART[case])


@pytest.mark.skipif(os.name == "nt", reason="COM ports have no links")
def test_a_serial_port_is_known_behind_its_link(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    first, linked, other = (
        study(f"modbus+rtu://{tmp_path / name}", 100, 102, 104)
        for name in ("ttyUSB0", "by-id?baud=9600", "ttyUSB1")
    )
    assert exclude_each_other(first, linked) and not exclude_each_other(first, other)


def test_a_bump_test_excludes_whoever_writes_its_output():
    changes = {"loop.bump": 3, "rig.tags.OP": {"address": 400, "type": "float32"}}
    changes |= {"rig.mode": "auto", "rig.tags.auto": {"address": 1, "table": "coil"}}
    bump = load_study("loop", changes, MODBUS)
    assert exclude_each_other(bump, study(MODBUS, 300, 302, 400))


def test_a_home_that_cannot_be_written_still_excludes(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.delenv("LABTUNER_NOTICES")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert exclude_each_other(*SHARED["localhost"])


@pytest.mark.skipif(sys.platform != "linux", reason="it places the cache by XDG_CACHE_HOME")
def test_the_previous_release_and_this_one_exclude_each_other(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    spelt = "Tag(address={}, table=None, type='float32', scale=1.0, offset=0.0, byte_order=None, node=None)"
    digest = hashlib.sha256(repr((MODBUS, 1, [spelt.format(at) for at in (100, 102, 104)])).encode())
    theirs, ours = FileLock(tmp_path / "labtuner/rigs" / f"{digest.hexdigest()[:24]}.lock"), Exclusion(LOOP)
    with theirs, pytest.raises(RigError, match="another campaign is driving"):
        ours.acquire(lambda: False)
    ours.acquire(lambda: False)
    with pytest.raises(Timeout):
        theirs.acquire(timeout=0)
    ours.release()
