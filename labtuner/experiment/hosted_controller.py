"""Runs a controller of ours apart from the sampler, so that nothing it does can delay a trip.

A thread is enough for the built-in controllers, whose solvers let other threads run or return soon. Others'
code can hold up or crash a whole process, so beside a plant that does not wait it gets one of its own.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from threading import Thread
from typing import Any, TypeVar

from labtuner import plugins
from labtuner.controller import Controller, SeparateController, begin, make_controller
from labtuner.controllers.isolated.file import BUSY_COMPUTER_S, LONGEST_SIMULATED_STEP_S, FileController
from labtuner.controllers.pid import Pid
from labtuner.errors import ControllerFault
from labtuner.records import LearntModel, Tuning
from labtuner.study import Study

Answer = dict[str, float] | None
_Result = TypeVar("_Result")

# An answer may miss the next sample, which is then late, but not the one after it.
_PERIODS_TO_ANSWER = 2
# A controller's process ends itself at the deadline, and takes a moment to say on which line it was.
_LAST_WORDS_S = 1.0


class HostedController:
    def __init__(self, study: Study, plant_waits: bool) -> None:
        """`plant_waits` is true of a simulation in this process."""
        assert study.controller is not None
        self._study, self._name = study, study.controller.kind
        is_plug_in = not study.controller.is_file and not plugins.is_built_in("controllers", self._name)
        stated_s = study.safety.step_timeout_s
        if not plant_waits:
            period_s = study.experiment.sample_time_s / study.rig.speed_factor
            self.deadline_s = max(min(stated_s or math.inf, _PERIODS_TO_ANSWER * period_s), BUSY_COMPUTER_S)
            """The longest that one step may take."""
        elif study.controller.is_file:
            self.deadline_s = math.inf  # Its process keeps a time limit.
        else:
            # The built-in solvers are limited by their iterations, so that a simulation can be repeated.
            self.deadline_s = stated_s or (LONGEST_SIMULATED_STEP_S if is_plug_in else math.inf)
        self.controller: Controller = (
            FileController(study, self.deadline_s)
            if is_plug_in and not plant_waits
            else make_controller(study)
        )
        self._latest: Future[Any] | None = None

    def begin(self, tuning: Tuning, model: LearntModel | None) -> Future[None]:
        """A thread cannot be ended, so this first waits for any step that overran its deadline."""
        earlier, patience_s = self._latest, self._study.safety.begin_timeout_s
        begun: Future[None] = Future()

        def when_free() -> None:
            if earlier is not None and not wait([earlier], patience_s).done:
                self._latest = earlier
                raise ControllerFault(f"{self._name}: a step of an earlier experiment is still running")
            begin(self.controller, tuning, model)

        self._latest = begun
        _in_a_thread(when_free, begun)
        return begun

    def call(self, step: Callable[[], Answer]) -> Future[Answer]:
        """Start one step, and return at once unless it has no deadline."""
        answer: Future[Answer] = Future()
        self._latest = answer
        (_fulfil if math.isinf(self.deadline_s) else _in_a_thread)(step, answer)
        return answer

    def overdue(self, step: Future[Answer]) -> ControllerFault:
        """The fault of a step that has missed its deadline. Make the inputs safe first: this may wait."""
        if isinstance(self.controller, SeparateController):
            with suppress(TimeoutError):
                if isinstance(fault := step.exception(_LAST_WORDS_S), ControllerFault):
                    return fault
        return ControllerFault(f"{self._name}: step was still running after {self.deadline_s:.3g} s")

    def retune(self, tuning: Tuning) -> None:
        """For a PID between two steps."""
        assert isinstance(self.controller, Pid)
        self.controller.retune(tuning)

    def close(self) -> None:
        if isinstance(self.controller, SeparateController):
            self.controller.close()


def _in_a_thread(work: Callable[[], _Result], outcome: Future[_Result]) -> None:
    # An executor's threads would keep labtuner from ending while a step hangs.
    Thread(target=_fulfil, args=(work, outcome), name="controller", daemon=True).start()


def _fulfil(work: Callable[[], _Result], outcome: Future[_Result]) -> None:
    try:
        outcome.set_result(work())
    except Exception as error:
        outcome.set_exception(error)
