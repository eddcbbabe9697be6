"""What loops add to the guarded writes: an order, a block's scan, a watch on the plant, a bump test's OP."""

from collections.abc import Mapping, Sequence

from labtuner.controllers.setting_limits import ROUNDING, altered
from labtuner.errors import LinkError, RigError, VoidError
from labtuner.experiment.guarded_tags import GuardedTags, differences
from labtuner.loops.experiments.output_leaps import WriteWatch
from labtuner.loops.experiments.plc_pid import plc_pids
from labtuner.loops.experiments.write_order import all_in_order, in_safe_order, leads_to
from labtuner.loops.records import Route
from labtuner.records import ReadBack, Tuning
from labtuner.rig import Settings, SteppedTags, Tags
from labtuner.scoring.experiment_monitor import why_not_ready
from labtuner.scoring.open_loop import why_wrong_mode
from labtuner.study import Study

# The longest period that a block has by default among the presets: that of Siemens' PID_Compact.
_SLOW_SCAN_S = 1.0


class LoopTags(GuardedTags):
    """Several loops are written one at a time, and none before the one before it has read back."""

    def __init__(self, study: Study, tags: Tags) -> None:
        super().__init__(study, tags)
        sections = study.loop_sections.values()
        self.modes, self._bumps = study.mode_tags, any(each.bump for each in sections)
        self.route: Route | None = None
        self.write_watch: WriteWatch | None = None
        """For the tuning that is being written, and then for the start of its experiment."""
        self._pids = plc_pids(study) if study.designs_experiments and not tags.simulated else {}
        self._held: Tuning = {}
        """The tuning as it was last read or sent."""
        self._sent: set[str] = set()
        """The settings that were written since the last restore."""
        if not isinstance(tags, SteppedTags):
            self._scan_s = max(each.period_s or _SLOW_SCAN_S for each in sections) / study.rig.speed_factor

    def read(self, names: Sequence[str]) -> dict[str, float]:
        with self.lock:
            values = super().read(names)
            self._held |= self._study.space.tuning_in(values)
        return values

    def put_back(self, settings: Mapping[str, float], reason: str = "") -> Settings:
        with self.lock:
            self.write_watch = None
            taken = super().put_back(settings, reason)
            self._sent -= taken.keys()
        return taken

    def in_order(self, settings: Mapping[str, float]) -> Settings:
        """The set-points, and then the tuning in the order in which to write it."""
        return all_in_order(self._study, self._held, settings, self.route)

    def _write_tuning(self, wanted: Settings) -> Settings:
        """Ends at a loop that the PLC has limited or ignored, and then returns only that loop's settings.

        The signals have just been read, to see that the plant is ready.
        """
        old, taken = dict(self._held), dict[str, float]()
        self.write_watch = WriteWatch(self._study) if self._pids else None
        for loop, part in in_safe_order(self._study, old, wanted, self.route).items():
            if self._is_left_alone(part):
                taken |= {name: self._held[name] for name in part}
                continue
            if self.write_watch and loop in self._pids:
                self.write_watch.add(self._pids[loop], (wanted | old, wanted), self.latest)
            shown = super()._write_tuning(part)
            if self._study.loops and altered(ReadBack(part, shown), ROUNDING):
                return shown
            taken |= shown
        return {name: taken[name] for name in wanted}

    def _write_back(self, wanted: Settings) -> None:
        """A loop that refuses holds up those after it: the mixture that they would make may be unstable."""
        if not self._study.loops:
            return super()._write_back(self.in_order(wanted))
        super()._write_back({name: v for name, v in wanted.items() if name in self._study.setpoints})
        for loop, part in in_safe_order(self._study, self._held, wanted, self.route).items():
            if not self._is_left_alone(part):
                super()._write_back(part)
                taken = self._taken(part, is_new=leads_to(self.route, wanted))
                if altered(ReadBack(part, taken), ROUNDING):
                    raise RigError(
                        f"the loop {loop} did not take its tuning, so no loop after it was written: "
                        f"{differences(part, taken)}"
                    )
        return None

    def _taken(self, part: Tuning, is_new: bool) -> Tuning:
        """As read back. A block may limit a tuning that `is_new` to it only when it next runs."""
        taken = self._read_back(list(part), lambda taken: not differences(part, taken))
        if is_new and self._scan_s and not differences(part, taken):
            return self._watched_for_a_scan(
                list(part), lambda now: bool(differences(part, now)), self._scan_s
            )
        return taken

    def _is_left_alone(self, part: Tuning) -> bool:
        """One of [loops] that holds these settings without a write of ours, as a fixed neighbour does."""
        if not self._study.loops or self._sent & part.keys():
            return False
        try:
            return not differences(part, self.read(list(part)))
        except LinkError:
            raise
        except RigError:
            return False  # A refused read must not keep the plant from being restored.

    def _write(self, values: Mapping[str, float]) -> None:
        """A write that fails may still have arrived."""
        tuning = self._study.space.tuning_in(values)
        self._held |= tuning
        self._sent |= tuning.keys()
        super()._write(values)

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
