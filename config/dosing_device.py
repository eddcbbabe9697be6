"""A thermostat and a dosing pump on two serial ports: one as a pymeasure instrument, one on bare pyserial."""

from typing import Any

import serial
from pymeasure.adapters import SerialAdapter
from pymeasure.instruments import Instrument
from pymeasure.instruments.validators import strict_range


class Thermostat(Instrument):  # type: ignore[misc]
    """pymeasure has such classes for hundreds of instruments, and one of them may stand here instead."""

    vessel_temperature = Instrument.measurement("IN_PV_02", "Get the external Pt100's reading in °C.")
    setpoint = Instrument.control(
        "IN_SP_00",
        "OUT_SP_00 %.2f",
        "Control the bath's set-point in °C.",
        validator=strict_range,
        values=(-20, 150),
    )

    def __init__(self, port: str) -> None:
        adapter = SerialAdapter(
            port, baudrate=9600, timeout=0.5, write_termination="\r\n", read_termination="\r\n"
        )
        super().__init__(adapter, "Thermostat", includeSCPI=False)


class Device:
    def __init__(self, options: dict[str, Any]) -> None:
        """Open the ports, and change nothing: labtuner check comes here too."""
        self.thermostat = Thermostat(options["thermostat_port"])
        self.pump = serial.Serial(options["pump_port"], baudrate=9600, timeout=0.5)

    def read(self) -> dict[str, float]:
        """The pump cannot be asked for its rate, so `feed` is left out."""
        return {"T": self.thermostat.vessel_temperature, "bath": self.thermostat.setpoint}

    def write(self, values: dict[str, float]) -> None:
        """`values` holds only the names that are to be written now."""
        if "feed" in values:
            self.pump.write(f"RATE {values['feed']:.3f}\r\n".encode())
            if (reply := self.pump.readline().strip()) != b"OK":
                raise OSError(f"the pump answered {reply!r}")
        if "bath" in values:
            self.thermostat.setpoint = values["bath"]

    def close(self) -> None:
        self.pump.close()
        self.thermostat.adapter.close()
