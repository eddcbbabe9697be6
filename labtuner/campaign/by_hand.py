"""The loop for a manual rig: a trial is handed out, and waits for its results from that moment."""

from labtuner.campaign.next_trial import NextTrial, OperatorRequests
from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.retuning import Retuning
from labtuner.campaign.search_process import SearchProcess
from labtuner.campaign.status import Status
from labtuner.campaign.tuning_writer import TuningWriter
from labtuner.lab import entries
from labtuner.lab.waiting import why_waiting
from labtuner.log import LogWriter
from labtuner.records import Origin, Tuning


class ByHand:
    """Takes the place of `SearchLoop`."""

    def __init__(
        self,
        log: LogWriter,
        original: OriginalSettings,
        search: SearchProcess,
        status: Status,
        requests: OperatorRequests,
    ) -> None:
        self._log, self._status = log, status
        writer, retuning = TuningWriter(log, original, status), Retuning(log, original, status)
        self._next = NextTrial(log, original, search, status, requests, writer, retuning)

    def spend_budget(self) -> bool:
        """Returns False if something has to be told first, and True when no more trials are to be run."""
        while self.hand_out_next() is not None:
            continue
        return not self._next.remains()

    def hand_out_next(self) -> int | None:
        """Returns the trial's number, or None if the search is over or has to wait."""
        log, status = self._log, self._status
        while self._next.remains() and not why_waiting(log, is_over=False):
            status.heed_stop_and_pause()
            status.done, status.total = log.budget_used(), log.study.search.budget
            if (number := self._next.log_next(f"Trial {log.next_number()}")) is not None:
                self._hand_out(number)
                return number
        return None

    def repeat(self, tuning: Tuning, times: int, origin: Origin, repeats: int | None = None) -> None:
        for _ in range(times):
            self._hand_out(self._next.log_repeat(tuning, origin, repeats))

    def _hand_out(self, number: int) -> None:
        self._log.finish_trial(number, *entries.scored(self._log, number, ""))
        self._status.notify(self._log.trial(number, traces=False))
