"""A PLC in software: it speaks the Modbus handshake, and runs the experiments on any rig."""

import logging
import math
import secrets
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from threading import Event

from labtuner.errors import LinkError, StudyError, VoidError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.rig import Rig, Run, Settings
from labtuner.study import Study

from ..codec import Codec
from ..places import parameter_bounds
from ..served_rig import EndOfControl, NotAllowedError, ServedRig
from .endpoint import parse_endpoint
from .handshake.register_map import (
    COUNTER_WRAP,
    MAGIC,
    MAP_VERSION,
    MESSAGE_SIZE,
    NAMES_SIZE,
    PROBE,
    SAMPLE_HEADER_SIZE,
    TENTHS_PER_SECOND,
    WINDOW_SIZE,
    At,
    Cause,
    Command,
    Layout,
    Result,
    State,
    Status,
    VoidMessage,
    checksum,
    float_words,
    floats_of,
    is_given,
    long_at,
    long_words,
    text_words,
)
from .handshake.served_registers import SoftPlcRegisters
from .listener import Listener, exposure_warnings

logger = logging.getLogger(__name__)

# The longest pause between scans. A judgement: about the scan time of a small PLC.
_SCAN_PERIOD_S = 0.02
_IN_EXPERIMENT = (State.RESETTING, State.RUNNING)
_CAUSES: dict[EndOfControl, Cause] = {"released": Cause.NONE, "watchdog": Cause.WATCHDOG, "link": Cause.LINK}


class SoftPlc:
    def __init__(self, study: Study, rig: Rig, url: str) -> None:
        if study.loops:
            problem = "the handshake takes a whole tuning at once, but [loops] are written one at a time"
            raise StudyError("--on", f"{problem}; add --registers, or give a zmq:// address")
        endpoint = parse_endpoint(url, study.rig.unit_id, "--on")
        self.warnings = exposure_warnings(endpoint)
        self.permit = True
        """The operator's permission to change the plant. No register sets it."""
        self._study, self._rig, self._layout = study, ServedRig(study, rig), Layout.of(study)
        self._float32 = Codec("float32", study.rig.byte_order)
        if isinstance(rig, TagsRig):
            rig.allow_for_float32()
        self._registers = SoftPlcRegisters(study, self._rig)
        # There is no retentive memory to count restarts in, so a restart shows as another random number.
        self._status = Status(boot=secrets.randbelow(COUNTER_WRAP) + 1)
        self._trace: list[list[int]] = []
        """The registers of each sample of the present run."""
        self._fetched = 0
        self._published_settings: Settings | None = None
        self._unrounded: dict[tuple[str, float], float] = {}
        """The plant's own values, by name and float32 value, so that they are restored unrounded."""
        self._last_failure = ""
        self._publish_identity()
        self._listener = Listener(endpoint, study.rig.unit_id, self._registers.areas, self._registers)
        self.url = str(self._listener.endpoint)

    def serve(self, stop: Event) -> None:
        """Scan until `stop` is set, then restore the rig. Raises RigError if it cannot be restored."""
        with ExitStack() as on_exit:
            # These run last to first: restore, close the port, and retry a restore that failed.
            on_exit.callback(self._rig.finish)
            on_exit.callback(self._listener.close)
            on_exit.callback(self._rig.end_control, "released", "the server is stopping")
            while not stop.is_set():
                self._registers.written.wait(_SCAN_PERIOD_S)
                self._registers.written.clear()
                self._scan()

    def _publish_identity(self) -> None:
        study, put = self._study, self._registers.put
        simulated = False
        put(At.SIGNALS, self._floats([math.nan] * len(self._layout.signals)))
        try:
            simulated = self._rig.connect().simulated
            self._rig.read()
            self._publish_signals()
        except LinkError as error:
            logger.warning("The rig will be looked for again when a campaign claims it: %s", error)
        finally:
            self._rig.end_control("released", "no campaign has come yet")
        watchdog_tenths = round(TENTHS_PER_SECOND * study.safety.watchdog_s)
        put(At.MAGIC, [MAGIC, MAP_VERSION, *self._floats([PROBE]), simulated, watchdog_tenths])
        put(At.SAMPLE_TIME, self._floats([study.experiment.sample_time_s]))
        put(At.STEPS, long_words(study.experiment.steps))
        bounds = parameter_bounds(study) | {name: study.signals[name].range for name in study.setpoints}
        put(At.LIMITS, self._floats([bound for name in self._layout.settings for bound in bounds[name]]))
        put(At.NAMES, text_words(str(self._layout), NAMES_SIZE))
        self._publish()

    def _publish_signals(self) -> None:
        self._registers.signals_were_read.clear()
        values = {each.name: each.value for each in self._rig.inspect() if each.value is not None}
        self._registers.put(At.SIGNALS, self._floats([values.get(n, math.nan) for n in self._layout.signals]))

    def _scan(self) -> None:
        self._registers.note_scan()
        self._rig.tend()
        self._update_owner()
        status, words = self._status, self._registers.get(0, At.ACTIVE)
        if status.owner and long_at(words, At.BEAT_TOKEN) == status.owner:
            self._fetched = long_at(words, At.FETCHED)
        if words[At.SEQUENCE] not in (0, status.ack):
            status.result, status.ack = self._answer(words), words[At.SEQUENCE]
            self._update_owner()
        if status.owner:
            try:
                self._follow_experiment()
            except Exception as error:
                self._report_failure(error)
            self._update_owner()
        self._publish()

    def _update_owner(self) -> None:
        """Show in the status that the served rig has taken control from its owner, and why."""
        if self._status.owner and self._rig.owner is None:
            self._status.owner, self._status.state = 0, State.IDLE
            self._status.cause = _CAUSES[self._rig.ended_by]

    def _answer(self, words: list[int]) -> Result:
        body = words[At.COMMAND : At.STAGED + 2 * len(self._layout.settings)]
        if checksum([words[At.SEQUENCE], *body]) != words[At.STAGED_CHECK]:
            return Result.BAD_CHECKSUM
        command, token = words[At.COMMAND], long_at(words, At.TOKEN)
        claims_free_plc = command == Command.CLAIM and not self._status.owner
        if not token or not (claims_free_plc or token == self._status.owner):
            return Result.NOT_OWNER
        self._publish_message("")
        self._last_failure = ""
        try:
            return self._carry_out(command, token, words)
        except NotAllowedError as error:
            self._publish_message(str(error))
            return Result.OUT_OF_LIMITS
        except Exception as error:
            self._report_failure(error)
            # A client takes NOT_OWNER for a lost link and tries again. It takes FAILED as final.
            may_pass = isinstance(error, LinkError) and self._rig.owner is None
            return Result.NOT_OWNER if may_pass else Result.FAILED

    def _carry_out(self, command: int, token: int, words: list[int]) -> Result:
        match command:
            case Command.CLAIM:
                self._rig.claim(token)
                self._status.owner, self._status.cause = token, Cause.NONE
            case Command.APPLY:
                return self._apply(self._staged_values(words))
            case Command.START:
                return self._start(long_at(words, At.NEW_RUN), long_at(words, At.SEED))
            case Command.STOP:
                self._status.state = State.IDLE
                self._rig.stop()
            case Command.RESTORE:
                return self._restore(self._staged_values(words))
            case Command.RELEASE:
                self._rig.end_control("released", "the campaign has released the rig")
            case _:
                return Result.UNKNOWN
        return Result.OK

    def _apply(self, tuning: Settings) -> Result:
        if not self.permit:
            return Result.NO_PERMIT
        if self._status.state in _IN_EXPERIMENT:
            return Result.BUSY
        # Like the function block, the soft PLC runs the plant's own tuning even outside the limits.
        if not (self._study.space.problem(tuning) and self._rig.keep_present_tuning(tuning)):
            self._rig.write(tuning)
        return Result.OK

    def _start(self, run: int, seed: int) -> Result:
        status = self._status
        if run == status.run:
            return Result.OK
        if not self.permit:
            return Result.NO_PERMIT
        if status.state in _IN_EXPERIMENT:
            return Result.BUSY
        self._rig.baseline.raise_unconfirmed_void()
        if not self._rig.tuned:
            return Result.NO_TUNING
        self._rig.start(Run(f"{status.owner:08x}{run:08x}", seed))
        status.run, status.state, status.cause = run, State.RESETTING, Cause.NONE
        self._trace, self._fetched = [], 0
        return Result.OK

    def _restore(self, settings: Settings) -> Result:
        """Whatever is wrong with the settings, the experiment ends and the former baseline stands."""
        self._status.state = State.IDLE
        if not self.permit and self._rig.baseline.after(settings) != self._rig.baseline.values:
            self._rig.return_to_baseline()
            return Result.NO_PERMIT
        self._rig.restore(settings)
        if outdated := self._rig.baseline.outdated(settings):
            self._publish_void("the operator's set-point was kept", outdated)
        return Result.OK

    def _staged_values(self, words: list[int]) -> Settings:
        """The settings that a command gives."""
        baseline = self._rig.baseline.values
        self._unrounded |= {(name, self._float32.nearest(value)): value for name, value in baseline.items()}
        names = self._layout.settings
        values = floats_of(self._float32, words[At.STAGED : At.STAGED + 2 * len(names)])
        return {
            name: self._unrounded.get((name, value), value)
            for index, (name, value) in enumerate(zip(names, values, strict=True))
            if is_given(words[At.GIVEN : At.STAGED], index)
        }

    def _follow_experiment(self) -> None:
        status = self._status
        if self._rig.tuned and not self.permit:
            self._rig.return_to_baseline()
            if status.state in _IN_EXPERIMENT:
                status.state, status.cause = State.ABORTED, Cause.PERMIT
        progress = self._rig.poll(0)
        if status.state not in _IN_EXPERIMENT:
            # After a trip or a sensor's fault, the campaign watches these until the plant is fit again.
            if self._registers.signals_were_read.is_set():
                self._publish_signals()
            return
        self._trace += [self._layout.sample_words(self._float32, sample) for sample in progress.samples]
        if progress.samples:
            self._registers.put(At.SIGNALS, self._trace[-1][SAMPLE_HEADER_SIZE:])
        status.state = State[progress.phase.upper()]
        if status.state == State.TRIPPED:
            self._publish_message(progress.trip)

    def _report_failure(self, error: Exception) -> None:
        """Tell the client in the handshake's terms. The served rig has already seen to the restore."""
        status = self._status
        if isinstance(error, VoidError):
            self._publish_void(str(error), error.operator_values)
            # A client that does not know of voids runs the trial again after losing control, and stops after
            # an abort. It must stop if running again would take the set-point back from the operator.
            if not error.operator_values:
                self._rig.end_control("link", f"the experiment is void: {error}")
        else:
            self._publish_message(str(error))
        if self._rig.owner is None:
            status.cause = Cause.LINK if isinstance(error, LinkError) else Cause.FAULT
        else:
            status.state, status.cause = State.ABORTED, Cause.FAULT
        if str(error) != self._last_failure:
            self._last_failure = str(error)
            logger.error("The rig reports: %s", error)

    def _publish_void(self, reason: str, operator_names: Iterable[str]) -> None:
        names = self._layout.settings
        positions = [names.index(name) for name in operator_names if name in names]
        self._publish_message(str(VoidMessage(reason, positions)))

    def _publish_message(self, message: str) -> None:
        self._registers.put(At.MESSAGE, text_words(message, MESSAGE_SIZE))

    def _publish(self) -> None:
        """Values go first and the status last, so that an answer is never seen before its values."""
        status, put = self._status, self._registers.put
        if self._rig.held != self._published_settings:
            held = self._published_settings = dict(self._rig.held)
            put(At.ACTIVE, self._floats([held.get(name, math.nan) for name in self._layout.settings]))
        rows = self._trace[self._fetched : self._fetched + WINDOW_SIZE // self._layout.sample_size]
        label = [*long_words(status.run), *long_words(self._fetched), len(rows)]
        words = [word for row in rows for word in row]
        put(At.WINDOW_RUN, [*label, checksum([*label, *words]), *words])
        status.permit, status.recorded = self.permit, len(self._trace)
        put(At.BOOT, status.words())

    def _floats(self, values: Sequence[float]) -> list[int]:
        return float_words(self._float32, values)
