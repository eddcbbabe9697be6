"""The process that runs a user's controller. It answers each of `ControllerProcess`'s lines with another."""

import math
import os
import reprlib
from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any

from labtuner.controller import Controller, make_controller
from labtuner.controllers.batch import BatchOfOne
from labtuner.controllers.isolated.answering import (
    Nonsense,
    UsersCode,
    answer_requests,
    guarded_pipes,
    number,
)
from labtuner.controllers.isolated.process import Inputs, Measured
from labtuner.errors import suggestion
from labtuner.records import Tuning
from labtuner.study import Study, parse_study


class Host(UsersCode):
    """Copies of one controller. A twin has a slot for each tuning, and in it a copy for each run."""

    def __init__(self) -> None:
        super().__init__()
        self._slots: dict[int, list[Controller]] = {}

    def load(self, study: dict[str, Any], text: str | None, one_thread: bool, toml: str = "") -> None:
        """`text` is that of the study's controller file, or None for a controller that is installed.

        `toml` is the study with its rig, for a controller that may know it.
        """
        self._text = text or ""
        self._study = (
            parse_study(toml, Path(study["folder"]), study["source"]) if toml else Study.from_plain(study)
        )
        if one_thread:
            os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        self._enter_folder_of(self._study.controller_file)
        self._first = self._new_copy()
        self._slots = {0: [self._first]}

    def begin(self, slot: int, tuning: Tuning, copies: int) -> None:
        whole = {each.name for each in self._study.space.dimensions if each.integer or each.labels}
        given = {name: round(value) if name in whole else value for name, value in tuning.items()}
        kept = self._slots.setdefault(slot, [])
        # A controller that can be batched keeps all that changes in its batch, and may be slow to build.
        is_batched = isinstance(self._first, BatchOfOne)
        kept += [copy(self._first) if is_batched else self._new_copy() for _ in range(len(kept), copies)]
        for controller in kept[:copies]:
            controller.begin(dict(given))

    def step(self, slots: list[tuple[int, Measured]]) -> list[Inputs]:
        return [
            [self._answer(*each) for each in zip(self._slots[slot], measured, strict=False)]
            for slot, measured in slots
        ]

    def _new_copy(self) -> Controller:
        """Each copy runs the file anew, so that copies do not share what it keeps in global names."""
        if self._path is None:
            return make_controller(self._study)
        wanted = "__init__(self, study), begin(self, tuning) and step(self, measured)"
        made = self._class_in(self._text, "Controller", wanted)
        controller: Controller = made() if made.__init__ is object.__init__ else made(self._study)
        for method in ("begin", "step"):
            if not callable(getattr(controller, method, None)):
                raise Nonsense(f"its class Controller has no method {method}; it needs {wanted}")
        return controller

    def _answer(self, controller: Controller, measured: dict[str, float]) -> dict[str, float] | None:
        answer = self._traced(controller.step, measured)
        if answer is None and not self._lacks_return():
            return None
        inputs = self._study.inputs
        if not isinstance(answer, Mapping):
            example = ", ".join(f'"{name}": ...' for name in inputs)
            raise self._returned(
                "step", f"{reprlib.repr(answer)}; return the inputs by name, as in {{{example}}}"
            )
        for name in inputs:
            if name not in answer:
                unknown = [str(each) for each in answer if each not in inputs]
                hint = f", but '{unknown[0]}'; {suggestion(unknown[0], inputs)}" if unknown else ""
                raise self._returned("step", f"nothing for the input {name}{hint}")
        values = {}
        for name in inputs:
            if (value := number(answer[name])) is None or not math.isfinite(value):
                if self._path is None:
                    return None  # As it does on a rig, where a plug-in's NaN is a failed solve.
                raise self._returned(
                    "step", f"{reprlib.repr(answer[name])} for {name}, which is no finite number"
                )
            values[name] = value
        return values

    def _lacks_return(self) -> bool:
        """Whether a None is a forgotten `return`, and not the word for a failed solve."""
        if self._path is None or self._frame is None:
            return False
        lines = [line for _, _, line in self._frame.f_code.co_lines() if line]
        return not any("return" in each for each in self._text.split("\n")[min(lines) - 1 : max(lines)])


if __name__ == "__main__":
    answer_requests(Host(), *guarded_pipes())
    # Threads that the controller has started must not keep the process alive.
    os._exit(0)
