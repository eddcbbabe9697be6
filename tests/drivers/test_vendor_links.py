"""The S7 and Logix drivers against replies that are lost, late or wrong, each on an independent server."""

import math
import sys
from contextlib import ExitStack, closing

import pytest
from modbus_bench import HASTY, ORIGINAL, free_port, jacket, low_word_first
from modbus_faults import Proxy, once
from vendor_plcs import over

from labtuner.errors import LinkError, RigError, StudyError, UnansweredError
from labtuner.experiment.tags_rig import device_of

BUSY = {"s7": 0x8302, "logix": 0x02}
MISSING = {"s7": 0x0A, "logix": 0x04}


@pytest.fixture(params=["s7", "logix"])
def link(request):
    return request.param


@pytest.fixture
def proxy(plc, link):
    with over(link, plc, jacket().rig) as front, Proxy(front.url) as running:
        front.prompt = False  # These tests keep no time, so cpppo itself answers.
        running.keys = front.keys | {"rig.url": running.url}
        yield running


@pytest.fixture
def opened(proxy):
    """Opens the tags, and reads the settings once, as a campaign does."""
    with ExitStack() as stack:

        def make(**overrides):
            tags = stack.enter_context(closing(device_of(jacket(**proxy.keys, **overrides))))
            tags.open()
            assert tags.read(list(ORIGINAL)) == ORIGINAL
            proxy.requests.clear()
            return tags

        yield make


def test_a_tuning_is_written_in_one_request_and_a_sample_read_in_one(plc, proxy, opened):
    tags = opened()
    tags.read(["PV"])
    proxy.requests.clear()
    tags.write({"Kp": 0.75, "Ti": 12})
    assert tags.read(["PV", "SP", "Kp"]) == {"PV": 35, "SP": 35, "Kp": 0.75}
    assert (len(proxy.requests), plc.settings) == (2, {"Kp": 0.75, "Ti": 12, "SP": 35})


def test_nothing_is_sent_when_one_value_does_not_fit(proxy, opened):
    with pytest.raises(RigError, match="SP was not written"):
        opened().write({"Kp": 1, "SP": 1e39})
    assert not proxy.requests


def test_a_reading_that_is_no_number_is_passed_on(plc, opened):
    tags = opened()
    plc.set_holding_registers(104, low_word_first(math.nan))
    assert math.isnan(tags.read(["SP"])["SP"])


@pytest.mark.parametrize("fault", ["drop", "truncate", "cut and close", "reset", "reset first"])
def test_a_write_and_a_read_get_over_one_fault_and_the_write_is_taken_once(plc, proxy, opened, fault):
    tags = opened(rig__timeout_s=1)
    proxy.fault = once(fault)
    tags.write({"Kp": 4})
    proxy.fault = once(fault)
    assert tags.read(["Ti", "Kp"]) == {"Ti": 80, "Kp": 4}
    assert len(proxy.writes) == (2 if fault == "reset first" else 1)


def test_a_connection_that_was_closed_while_idle_is_made_again(plc, proxy, opened):
    tags = opened()
    proxy.close_connections()
    tags.write({"Kp": 4})
    assert (plc.settings["Kp"], len(proxy.writes), len(proxy.connections)) == (4, 1, 2)


def test_a_refused_write_is_no_lost_link_so_that_the_other_values_are_still_restored(proxy, opened, link):
    tags = opened()
    tags.write({"Kp": 4})
    tags.open()
    proxy.fault = lambda request: MISSING[link]
    with pytest.raises(RigError, match="Kp") as refusal:
        tags.write({"Kp": tags.nearest("Kp", 2.5, 0, 9)})
    assert not isinstance(refusal.value, LinkError)


def test_a_write_that_never_arrived_is_reported_and_not_sent_again(plc, proxy, opened):
    tags = opened(rig__timeout_s=1)
    proxy.fault = once("lose request")
    with pytest.raises(LinkError):
        tags.write({"Kp": 4})
    assert (len(proxy.writes), plc.settings) == (1, ORIGINAL)


def test_a_copy_of_an_earlier_reply_is_not_taken_for_the_next(proxy, opened):
    tags, replies = opened(), [b""]
    proxy.fault = lambda request: lambda reply: replies.append(reply) or replies[-2] + reply
    assert {name: tags.read([name])[name] for name in ORIGINAL} == ORIGINAL
    assert len(proxy.connections) == 1


def test_a_reply_that_is_too_short_for_its_values_is_not_believed(proxy, opened, link):
    def shortened(reply):
        at, order = 2, "big" if link == "s7" else "little"
        length = int.from_bytes(reply[at : at + 2], order) - 2
        return reply[:at] + length.to_bytes(2, order) + reply[at + 2 : -2]

    tags = opened()
    proxy.fault = lambda request: shortened
    for names in (["Kp"], ["Kp", "Ti"]):
        tags.open()
        with pytest.raises(UnansweredError):
            tags.read(names)


def test_a_plc_that_stays_busy_is_a_lost_link(proxy, opened, link):
    tags = opened(rig__read_back_s=0.05)
    proxy.fault = lambda request: BUSY[link]
    with pytest.raises(UnansweredError, match="could not read"):
        tags.write({"Kp": 4})


def test_a_tag_that_vanishes_during_a_download_is_waited_for_and_one_that_never_was_is_not(
    proxy, opened, link
):
    tags = opened()
    proxy.fault = lambda request: MISSING[link]
    with pytest.raises(LinkError, match="worked before"):
        tags.read(["Kp"])
    with pytest.raises(RigError, match=r"PV.*no such") as refusal:
        tags.read(["PV"])
    assert not isinstance(refusal.value, LinkError)


def test_a_wrong_scale_is_named_with_its_remedy(opened):
    (reading,) = opened(rig__tags__PV__scale=1).inspect(["PV"])
    assert [(each.changes, each.value) for each in reading.remedies] == [({"rig.tags.PV.scale": 0.1}, 35)]


def test_an_absent_plc_is_not_taken_for_one_that_answers_wrongly(proxy, link):
    study = jacket(**proxy.keys | {"rig.url": f"{link}://127.0.0.1:{free_port()}"}, **HASTY)
    with pytest.raises(LinkError, match=r"cannot open.*check the address") as failure:
        device_of(study).open()
    assert not isinstance(failure.value, UnansweredError)


def test_a_missing_extra_is_named_with_the_command_that_installs_it(link, monkeypatch):
    package = {"s7": "snap7", "logix": "pylogix"}[link]
    for name in [each for each in sys.modules if each.startswith((package, f"labtuner.drivers.{link}"))]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(StudyError, match=rf'pip install "\.\[{link}\]"'):
        device_of(jacket(f"{link}://127.0.0.1"))


def test_the_prompt_replies_of_the_logix_test_plc_are_those_of_cpppo(plc):
    def replies(prompt):
        front.prompt, heard = prompt, []
        with (
            Proxy(front.url) as wire,
            closing(device_of(jacket(**front.keys | {"rig.url": wire.url}))) as tags,
        ):
            wire.fault = lambda request: lambda reply: heard.append(reply[46:]) or reply
            tags.open()
            for values in ({"Kp": 0.75, "Ti": 12}, {"SP": 50}, ORIGINAL):
                tags.write(values)
                assert tags.read([*values, "PV"]) == values | {"PV": plc.settings["SP"]}
        return heard

    with over("logix", plc, jacket().rig) as front:
        assert replies(prompt=True) == replies(prompt=False)
