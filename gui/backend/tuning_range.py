"""Has a worker process design a loop's tunings from gentle to fast, which would hold up the window."""

from collections.abc import Callable, Sequence
from typing import Any

from labtuner.log.json_records import from_plain
from labtuner.loops.records import LoopReport, Performance
from labtuner.study import Study

from .worker_process import WorkerProcess, study_as_json


class TuningRange:
    def __init__(self) -> None:
        self._worker: WorkerProcess | None = None

    def ask(
        self,
        study: Study,
        report: LoopReport,
        tried: Sequence[int],
        then: Callable[[list[Performance]], object],
        failed: Callable[[str], object],
    ) -> None:
        """The trials in `tried` are to be among them. An earlier question gets no answer."""

        def receive(kind: str, value: Any) -> None:
            self.close()
            if kind == "done" and "result" in value:
                then(from_plain(list[Performance], value["result"]))
            else:
                failed(value["error"] if kind == "done" else f"their process was lost: {value}")

        self.close()
        self._worker = WorkerProcess(receive)
        self._worker.send(job="tunings", study=study_as_json(study), report=report, tried=tried)
        self._worker.finish()

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close(abandon=True)
            self._worker = None
