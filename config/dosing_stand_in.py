"""Plays the thermostat and the pump of the example `dosing`, on two pseudo-terminals, until Ctrl-C."""

import argparse
import os
import random
import select
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

_FOLDER = Path("/tmp/labtuner-dosing")
_BATH_LAG_S, _VESSEL_LAG_S, _REACTION_LAG_S = 20.0, 60.0, 15.0
_KELVIN_PER_ML_MIN = 3.0
_NOISE_K = 0.02
# Short against the shortest lag, so that Euler's method will do.
_STEP_S = 0.25


class Vessel:
    """Reagent reacts soon after it is dosed, and its heat goes to the jacket."""

    def __init__(self, speed: float) -> None:
        self.setpoint = self.bath = self.temperature = 25.0
        self.feed = self.reacting = 0.0
        self._speed, self._at_s = speed, time.monotonic()

    def catch_up(self) -> None:
        while self._at_s < time.monotonic():
            self._at_s += _STEP_S / self._speed
            self.bath += _STEP_S * (self.setpoint - self.bath) / _BATH_LAG_S
            self.reacting += _STEP_S * (self.feed - self.reacting) / _REACTION_LAG_S
            steady = self.bath + _KELVIN_PER_ML_MIN * self.reacting
            self.temperature += _STEP_S * (steady - self.temperature) / _VESSEL_LAG_S

    def thermostat(self, words: list[str]) -> str:
        """The reply to a command, or nothing."""
        match words:
            case ["IN_PV_02"]:
                return f"{random.gauss(self.temperature, _NOISE_K):.2f}"
            case ["IN_SP_00"]:
                return f"{self.setpoint:.2f}"
            case ["OUT_SP_00", value]:
                self.setpoint = float(value)
                print(f"The bath is set to {self.setpoint:g} °C.", flush=True)
        return ""

    def pump(self, words: list[str]) -> str:
        if len(words) != 2 or words[0] != "RATE":
            return "?"
        was_running, self.feed = self.feed > 0, float(words[1])
        if was_running != (self.feed > 0):
            print(f"The pump {'stops' if was_running else 'starts'}.", flush=True)
        return "OK"


def _terminal(link: Path, stack: ExitStack) -> int:
    """Our end of a new pseudo-terminal. The other end stays open too, so that a client may come and go."""
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    if link.is_symlink():
        link.unlink()
    link.symlink_to(os.ttyname(theirs))
    stack.callback(link.unlink, missing_ok=True)
    return ours


def serve(vessel: Vessel, instruments: dict[int, Callable[[list[str]], str]]) -> None:
    unread = dict.fromkeys(instruments, b"")
    while True:
        ready = select.select(list(instruments), [], [], 1.0)[0]
        vessel.catch_up()
        for terminal in ready:
            *lines, unread[terminal] = (unread[terminal] + os.read(terminal, 1024)).split(b"\n")
            for line in lines:
                with suppress(ValueError):
                    if reply := instruments[terminal](line.decode().split()):
                        os.write(terminal, f"{reply}\r\n".encode())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=_FOLDER, help="where the links to the ports are made")
    parser.add_argument("--speed", type=float, default=20, help="times real time, as rig.speed")
    given = parser.parse_args()
    if not 0 < given.speed <= 1000:
        parser.error("--speed must be above 0, and at most 1000")
    if not hasattr(os, "openpty"):
        sys.exit("This system has no pseudo-terminals; the stand-in needs Linux or macOS.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    vessel = Vessel(given.speed)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        try:
            given.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            ports = [_terminal(given.folder / name, stack) for name in ("thermostat", "pump")]
        except OSError as error:
            sys.exit(f"The ports cannot be made in {given.folder}: {error.strerror}; name another --folder.")
        print(f"The thermostat and the pump are in {given.folder}. Ctrl-C ends them.", flush=True)
        serve(vessel, dict(zip(ports, (vessel.thermostat, vessel.pump), strict=True)))


if __name__ == "__main__":
    main()
