"""What a loop adds to the guarded writes: its block's scan, a watch on the plant, and a bump test's OP."""

from collections.abc import Mapping

from labtuner.errors import VoidError
from labtuner.experiment.guarded_tags import GuardedTags, differences
from labtuner.loops.experiments.output_leaps import WriteWatch
from labtuner.rig import Settings, SteppedTags, Tags
from labtuner.scoring.experiment_monitor import why_not_ready
from labtuner.scoring.open_loop import why_wrong_mode
from labtuner.study import Study

# The longest period that a block has by default among the presets: that of Siemens' PID_Compact.
_SLOW_SCAN_S = 1.0


class LoopTags(GuardedTags):
    def __init__(self, study: Study, tags: Tags) -> None:
        super().__init__(study, tags)
        sections = study.loop_sections.values()
        self.modes, self._bumps = study.mode_tags, any(each.bump for each in sections)
        self.write_watch: WriteWatch | None = None
        """For the tuning that is being written, and then for the start of its experiment."""
        if not isinstance(tags, SteppedTags):
            self._scan_s = max(each.period_s or _SLOW_SCAN_S for each in sections) / study.rig.speed_factor

    def put_back(self, settings: Mapping[str, float], reason: str = "") -> Settings:
        self.write_watch = None
        return super().put_back(settings, reason)

    def _ours(self, names: list[str]) -> list[str]:
        """Without the OP of a bump test while the loop is in automatic, since the PID then owns it."""
        if self._bumps and why_wrong_mode(self._study, self.read(self.modes)):
            return [name for name in names if name != "OP"]
        return names

    def _while_reading_back(self, wanted: Settings, taken: Settings) -> None:
        """No sampler watches the plant during a read-back, while its loop may run on half a tuning."""
        if self.device.simulated:
            return
        values, changes = self.read(self.measured), differences(wanted, taken)
        if self.write_watch and not changes and (why := self.write_watch.check(values)):
            raise VoidError(why)
        if why := why_not_ready(self._study.around_readings(values), values):
            but = f", and {changes}" if changes else ""
            raise VoidError(f"{why}; the new tuning was being read back{but}")

    def _require_fit(self, wanted: Settings, taken: Settings, still_old: list[str]) -> None:
        """Anything is returned, even a Ti of 0. The caller must restore at once if it is unfit."""
