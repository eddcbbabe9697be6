"""The progress bar at the foot of the terminal."""

import time

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from labtuner.campaign.operator import Activity
from labtuner.system.durations import in_words

_BAR_WIDTH = 20


class ProgressBar:
    """Any thread may set `activity`, which never blocks. The output's thread draws the latest."""

    def __init__(self, console: Console) -> None:
        self.activity: Activity | None = None
        self._bar = Progress(
            BarColumn(_BAR_WIDTH),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("", total=None)
        self._drawn: Activity | None = None
        self._drawn_since = 0.0

    def draw(self) -> None:
        activity = self.activity
        if activity is None or not activity.state.active:
            self.erase()
            return
        if activity is not self._drawn:
            self._drawn, self._drawn_since = activity, time.monotonic()
        in_all = f"about {in_words(activity.seconds_left)} left in all" if activity.seconds_left else ""
        times = "; ".join(filter(None, [activity.time_to_go(time.monotonic() - self._drawn_since), in_all]))
        self._bar.update(
            self._task,
            description=f"{activity.text} ({times})" if times else activity.text,
            completed=activity.done,
            total=activity.total or None,
        )
        self._bar.live.start()
        self._bar.refresh()

    def erase(self) -> None:
        self._bar.live.stop()
