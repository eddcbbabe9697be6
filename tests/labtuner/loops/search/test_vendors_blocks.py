"""Loops whose block does more than its bare law are tuned, and keep their peak on the true plant."""

import struct
import time
from threading import Lock

import pytest
from field_blocks import FieldLoop
from loops import loop_study
from modbus_bench import free_port
from pyModbusTCP.server import DataBank, ModbusServer
from studies import ScriptedOperator

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.repeat.simulation import simulate_campaign
from labtuner.loops.search.tuning_range import PEAKS, gentle_to_fast
from labtuner.search.choose import advise
from labtuner.summary import summarise

CONT_C = {"loop__block": "siemens_cont_c", "loop__integral_unit": "s", "loop__derivative_unit": "s"}
WORKING = {"rig__tags__SP_working": {"address": 14, "table": "input", "type": "float32"}}
RAMP_AND_CLAMP = {"sp_rate": 0.15, "sp_limits": (48, 53)}
# The study's limit is 1.6, on nine in ten of the models that fit the data.
MOST_PEAK = 1.7


@pytest.mark.parametrize(
    ("real", "declared"),
    [
        ({"pv_filter_s": 12}, {}),
        ({"op_filter_s": 6, "sp_rate": 0.2}, {}),
        (RAMP_AND_CLAMP, {}),
        (RAMP_AND_CLAMP, WORKING),
        ({"sp_limits": (0, 50)}, {}),
        ({"sp_filters_s": (8, 8)}, {}),
        ({"op_rate": 0.5}, {}),
        ({"op_rate": 0.5, "velocity": True}, {}),
        ({"holding_band": 1}, {"loop__dead_band": 1}),
        ({"subtracted_band": 1}, {}),
        ({"ticks_in_scan": 25}, {}),
        ({"ticks_in_scan": 5, "tm_lag_s": 2}, CONT_C),
        ({"manual": (20, 21, 5)}, {}),
    ],
    ids=str,
)
@pytest.mark.long
def test_every_tuning_that_is_written_keeps_its_peak(real, declared, monkeypatch):
    loop = FieldLoop(**real)
    monkeypatch.setattr("labtuner.sim.rig.simulated_tags", lambda study: loop)
    study, advices = loop_study(**declared), []
    campaign = simulate_campaign(study, lambda *asked: advices.append(advise(*asked)) or advices[-1])

    assert campaign.recommended().origin == "search"
    assert loop.true_peak(campaign.recommended().tuning) > 1.4
    assert all(loop.true_peak(trial.tuning) < MOST_PEAK and not trial.trip for trial in campaign.trials)
    fastest = gentle_to_fast(study, advices[-1].loop)[-1]
    assert loop.true_peak(fastest.tuning) < 1.1 * PEAKS[-1]


class Registers(DataBank):
    """A `FieldLoop` at the addresses of a study's tags, running at the study's speed."""

    def __init__(self, loop, rig):
        super().__init__()
        self._loop, self._rig, self._lock, self._seen = loop, rig, Lock(), time.monotonic()

    def get_holding_registers(self, address, number=1, srv_info=None):
        with self._lock:
            self._catch_up()
            for name, tag in self._rig.tags.items():
                words = struct.unpack(">2H", struct.pack(">f", self._loop.values[name]))
                super().set_holding_registers(tag.address, words)
            return super().get_holding_registers(address, number)

    get_input_registers = get_holding_registers

    def set_holding_registers(self, address, word_list, srv_info=None):
        with self._lock:
            self._catch_up()
            for name, tag in self._rig.tags.items():
                if 0 <= (at := tag.address - address) < len(word_list):
                    self._loop.write(
                        {name: struct.unpack(">f", struct.pack(">2H", *word_list[at : at + 2]))[0]}
                    )
            return True

    def _catch_up(self):
        now = time.monotonic()
        self._loop.advance((now - self._seen) * self._rig.speed_factor)
        self._seen = now


@pytest.mark.long
@pytest.mark.parametrize("declared", [{}, WORKING], ids=["without SP_working", "with it"])
def test_a_block_with_a_ramp_and_a_filter_is_tuned_over_modbus(declared, tmp_path):
    loop, port = FieldLoop(sp_rate=0.3, op_filter_s=6), free_port()
    study = loop_study(**declared, rig__driver="tags", rig__url=f"modbus://127.0.0.1:{port}", rig__speed=10)
    server = ModbusServer("127.0.0.1", port, no_block=True, data_bank=Registers(loop, study.rig))
    server.start()
    try:
        with Campaign.create(study, tmp_path / "loop.sqlite", ScriptedOperator()) as campaign:
            campaign.run()
            report, trials = summarise(campaign.log).loop, campaign.log.trials(traces=True)
    finally:
        server.stop()

    assert report.recommended, campaign.outcome
    assert 1.3 < loop.true_peak(report.recommended.tuning) < MOST_PEAK
    assert "The block adds a lag" in report.model.text
    assert ("SP_working" in trials[0].traces[0].columns) == bool(declared)
    assert loop.read(["Kp", "Ti", "Td", "SP"]) == {**loop.held, "SP": 50}
