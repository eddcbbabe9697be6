"""A PLC in software: it speaks the handshake and runs the experiments on any rig."""

import logging
import math
import secrets
import time
from collections.abc import Sequence
from threading import Event, Lock

from labtuner.errors import LinkError, RigError
from labtuner.rig import Rig, Run, Settings
from labtuner.study import Study

from ..codec import Codec
from ..restorable import Restorable
from .endpoint import parse_endpoint
from .handshake_map import (
    COUNTER_WRAP,
    MAGIC,
    MAP_VERSION,
    MESSAGE_SIZE,
    NAMES_SIZE,
    PROBE,
    WINDOW_SIZE,
    At,
    Cause,
    Command,
    Layout,
    Result,
    State,
    Status,
    checksum,
    float_words,
    floats_of,
    long_at,
    long_words,
    next_count,
    text_words,
)
from .listener import Area, Listener, exposure_warnings
from .tag_map import Table, parameter_bounds

logger = logging.getLogger(__name__)

_SCAN_S = 0.02
_RETRY_S = 1.0
_BUSY = (State.RESETTING, State.RUNNING)


class _Memory:
    """The holding registers, shared by the scan and the server's thread."""

    def __init__(self, base: int) -> None:
        self.written = Event()
        self._base, self._words, self._lock = base, [0] * At.END, Lock()

    def read(self, table: Table, address: int, count: int) -> list[int]:
        return self.get(address - self._base, count)

    def write(self, table: Table, address: int, words: Sequence[int]) -> None:
        self.put(address - self._base, words)
        self.written.set()

    def get(self, offset: int, count: int) -> list[int]:
        with self._lock:
            return self._words[offset : offset + count]

    def put(self, offset: int, words: Sequence[int]) -> None:
        with self._lock:
            self._words[offset : offset + len(words)] = words


class SoftPlc:
    def __init__(self, study: Study, rig: Rig, url: str) -> None:
        endpoint = parse_endpoint(url, study.rig.unit_id, "--on")
        self.warnings = exposure_warnings(endpoint)
        self.permit = True
        """The operator's. No register sets it."""
        self._study, self._rig, self._layout = study, rig, Layout.of(study)
        self._real = Codec("float32", study.rig.byte_order)
        self._memory = _Memory(base := study.rig.base_address)
        # Nothing is kept on disk, so a restart shows as another random count.
        self._status = Status(boot=secrets.randbelow(COUNTER_WRAP) + 1)
        self._plc_beat = self._echo = self._fetched = 0
        self._heard_at = self._retry_at = 0.0
        self._trace: list[list[int]] = []
        self._baseline: Settings = {}
        self._changed = self._tuned = False
        self._own: dict[tuple[str, float], float] = {}
        """Values that the rig held of its own, by name and float32, so that they go back in unrounded."""
        self._restorable = Restorable(study)
        self._introduce()
        areas = [
            Area("holding", base, At.BEAT_TOKEN, writable=False),
            Area("holding", base + At.BEAT_TOKEN, At.ACTIVE - At.BEAT_TOKEN, writable=True),
            Area("holding", base + At.ACTIVE, At.END - At.ACTIVE, writable=False),
        ]
        self._listener = Listener(endpoint, study.rig.unit_id, areas, self._memory)
        self.url = str(self._listener.endpoint)

    def serve(self, stop: Event) -> None:
        try:
            while not stop.is_set():
                self._memory.written.wait(_SCAN_S)
                self._memory.written.clear()
                self._scan()
        finally:
            try:
                self._give_up_control(Cause.NONE)
            finally:
                self._listener.close()
        if self._changed:
            raise RigError(self._not_restored())

    def _introduce(self) -> None:
        study, put = self._study, self._memory.put
        simulated, seen = False, {}
        self._show({})
        try:
            simulated = self._rig.connect().simulated
            self._take_baseline(self._rig.read())
            seen = {each.name: each.value for each in self._rig.inspect() if each.value is not None}
        except LinkError as error:
            logger.warning("The rig will be looked for again when a campaign claims it: %s", error)
        finally:
            self._rig.close()
        put(
            At.MAGIC,
            [MAGIC, MAP_VERSION, *self._floats([PROBE]), simulated, round(10 * study.safety.watchdog_s)],
        )
        put(
            At.SAMPLE_TIME,
            [*self._floats([study.experiment.sample_time_s]), *long_words(study.experiment.steps)],
        )
        bounds = parameter_bounds(study) | {name: study.signals[name].range for name in study.setpoints}
        put(At.LIMITS, self._floats([bound for name in self._layout.settings for bound in bounds[name]]))
        put(At.SIGNALS, self._floats([seen.get(name, math.nan) for name in self._layout.signals]))
        put(At.NAMES, text_words(str(self._layout), NAMES_SIZE))
        self._publish()

    def _scan(self) -> None:
        status, words = self._status, self._memory.get(0, At.ACTIVE)
        if status.owner and long_at(words, At.BEAT_TOKEN) == status.owner:
            self._fetched = long_at(words, At.FETCHED)
            if words[At.BEAT] not in (0, self._echo):
                self._echo, self._heard_at = words[At.BEAT], time.monotonic()
        if status.owner and time.monotonic() - self._heard_at > self._study.safety.watchdog_s:
            logger.warning("The campaign's heartbeat has stopped.")
            self._give_up_control(Cause.WATCHDOG)
        if words[At.SEQUENCE] not in (0, status.ack):
            status.result, status.ack = self._answer(words), words[At.SEQUENCE]
        try:
            if status.owner:
                self._follow_rig()
            elif self._changed and time.monotonic() >= self._retry_at:
                self._give_up_control(Cause(status.cause))
        except Exception as error:
            self._fail(error)
        self._publish()

    def _answer(self, words: list[int]) -> Result:
        body = words[At.COMMAND : At.STAGED + 2 * len(self._layout.settings)]
        if checksum([words[At.SEQUENCE], *body]) != words[At.STAGED_CHECK]:
            return Result.BAD_CHECKSUM
        command, token = words[At.COMMAND], long_at(words, At.TOKEN)
        free = command == Command.CLAIM and not self._status.owner
        if not token or not (free or token == self._status.owner):
            return Result.NOT_OWNER
        self._say("")
        try:
            return self._carry_out(command, token, words)
        except Exception as error:
            self._fail(error)
            return Result.NOT_OWNER if isinstance(error, LinkError) else Result.FAILED
        finally:
            self._heard_at = time.monotonic()

    def _carry_out(self, command: int, token: int, words: list[int]) -> Result:
        match command:
            case Command.CLAIM:
                self._claim(token)
            case Command.APPLY:
                return self._apply(self._staged(words))
            case Command.START:
                return self._start(long_at(words, At.NEW_RUN), long_at(words, At.SEED))
            case Command.STOP:
                self._status.state = State.IDLE
                self._rig.stop()
            case Command.RESTORE:
                return self._restore(self._staged(words))
            case Command.RELEASE:
                self._give_up_control(Cause.NONE)
            case _:
                return Result.UNKNOWN
        return Result.OK

    def _claim(self, token: int) -> None:
        if not self._status.owner:
            self._rig.connect()
            self._rig.claim()
            # A restore that is still owed comes first, or a trial's tuning would become the baseline.
            self._go_back(claimed=True)
            self._take_baseline(self._rig.read())
            self._status.owner, self._status.cause, self._echo = token, Cause.NONE, 0
            logger.info("A campaign has taken control.")

    def _apply(self, tuning: Settings) -> Result:
        if not self.permit:
            return Result.NO_PERMIT
        if self._status.state in _BUSY:
            return Result.BUSY
        if problem := self._study.space.problem(tuning):
            self._say(problem)
            return Result.OUT_OF_LIMITS
        self._changed = True
        self._show(self._baseline | self._rig.write(tuning))
        self._tuned = True
        return Result.OK

    def _start(self, run: int, seed: int) -> Result:
        status = self._status
        if run == status.run:
            return Result.OK
        if not self.permit:
            return Result.NO_PERMIT
        if status.state in _BUSY or not self._tuned:
            return Result.BUSY if self._tuned else Result.NO_TUNING
        self._rig.start(Run(f"{status.owner:08x}{run:08x}", seed))
        status.run, status.state, status.cause = run, State.RESETTING, Cause.NONE
        self._trace, self._fetched = [], 0
        return Result.OK

    def _restore(self, settings: Settings) -> Result:
        """Whatever is wrong with the settings, the experiment ends and the old baseline stands."""
        self._status.state = State.IDLE
        # A hosted controller may be left without a tuning; all else that is left out keeps its baseline.
        optional = self._layout.parameters if self._study.hosted else []
        wanted = {name: value for name, value in self._baseline.items() if name not in optional} | settings
        problem = next(filter(None, (self._problem(name, value) for name, value in settings.items())), "")
        if problem or (wanted != self._baseline and not self.permit):
            self._go_back(claimed=True)
            self._say(problem)
            return Result.OUT_OF_LIMITS if problem else Result.NO_PERMIT
        former, self._baseline, self._changed = self._baseline, wanted, True
        try:
            self._go_back(claimed=True)
        except RigError as error:
            # What a lost link has held up is still owed; what the rig refuses is not.
            self._baseline = wanted if isinstance(error, LinkError) else former
            raise
        return Result.OK

    def _problem(self, name: str, value: float) -> str:
        as_sent = self._real.nearest(value) if math.isfinite(value) else value
        problem = self._restorable.problem(name, value) and self._restorable.problem(name, as_sent)
        return problem and f"{name}: {problem}"

    def _staged(self, words: list[int]) -> Settings:
        names = self._layout.settings
        values = floats_of(self._real, words[At.STAGED : At.STAGED + 2 * len(names)])
        return {
            name: self._own.get((name, value), value)
            for index, (name, value) in enumerate(zip(names, values, strict=True))
            if words[At.GIVEN + index // 16] >> index % 16 & 1
        }

    def _follow_rig(self) -> None:
        status = self._status
        if self._tuned and not self.permit:
            if status.state in _BUSY:
                status.state, status.cause = State.ABORTED, Cause.PERMIT
            self._go_back(claimed=True)
        progress = self._rig.poll(0)
        if status.state not in _BUSY:
            return
        self._trace += [self._layout.sample_words(self._real, sample) for sample in progress.samples]
        if progress.samples:
            self._memory.put(At.SIGNALS, self._trace[-1][4:])
        status.state = State[progress.phase.upper()]
        if status.state == State.TRIPPED:
            self._say(progress.trip)
            self._go_back(claimed=True)

    def _fail(self, error: Exception) -> None:
        logger.error("The rig failed: %s", error)
        if isinstance(error, LinkError) or not self._status.owner:
            self._rig.close()
            self._status.owner = 0
            self._give_up_control(Cause.LINK if isinstance(error, LinkError) else Cause.FAULT)
        else:
            self._status.state, self._status.cause = State.ABORTED, Cause.FAULT
            self._try_to_go_back(claimed=True)
        self._say(str(error))

    def _give_up_control(self, cause: Cause) -> None:
        claimed = bool(self._status.owner)
        self._status.owner, self._status.state, self._status.cause = 0, State.IDLE, cause
        self._try_to_go_back(claimed)
        self._rig.close()

    def _try_to_go_back(self, claimed: bool) -> None:
        owed = self._changed
        try:
            self._go_back(claimed)
        except Exception as error:
            if not self._retry_at:
                logger.error("%s (%s)", self._not_restored(), error)
            # Writing again at some later moment, to a rig that refuses now, would surprise its operator.
            self._retry_at = time.monotonic() + _RETRY_S if isinstance(error, LinkError) else math.inf
        else:
            if owed:
                logger.warning("The rig is stopped and back at its baseline.")

    def _go_back(self, claimed: bool) -> None:
        self._tuned = False
        if self._changed:
            if not claimed:
                self._rig.connect()
                self._rig.claim()
            self._show(self._rig.restore(self._baseline))
            self._changed, self._retry_at = False, 0.0

    def _not_restored(self) -> str:
        shown = ", ".join(
            f"{name} = {value}" for name, value in self._study.space.shown(self._baseline).items()
        )
        return f"THE RIG WAS NOT RESTORED. Make it safe and enter by hand: {shown or 'no tuning'}"

    def _take_baseline(self, settings: Settings) -> None:
        self._baseline = {name: value for name, value in settings.items() if math.isfinite(value)}
        as_sent = {name: self._real.nearest(value) for name, value in self._baseline.items()}
        self._own |= {(name, as_sent[name]): value for name, value in self._baseline.items()}
        self._restorable.note(as_sent)
        self._show(self._baseline)

    def _show(self, settings: Settings) -> None:
        self._memory.put(At.ACTIVE, self._floats([settings.get(n, math.nan) for n in self._layout.settings]))

    def _say(self, message: str) -> None:
        self._memory.put(At.MESSAGE, text_words(message, MESSAGE_SIZE))

    def _publish(self) -> None:
        status = self._status
        rows = self._trace[self._fetched : self._fetched + WINDOW_SIZE // self._layout.sample_size]
        label = [*long_words(status.run), *long_words(self._fetched), len(rows)]
        words = [word for row in rows for word in row]
        self._memory.put(At.WINDOW_RUN, [*label, checksum([*label, *words]), *words])
        status.permit, status.recorded = self.permit, len(self._trace)
        self._plc_beat = next_count(self._plc_beat)
        self._memory.put(At.BOOT, [*status.words(), self._plc_beat, self._echo])

    def _floats(self, values: Sequence[float]) -> list[int]:
        return float_words(self._real, values)
