"""A simulated plant under a PLC's own controller."""

from collections.abc import Iterable, Mapping

from labtuner.controller import SeparateController, make_controller
from labtuner.scoring.fresh_samples import FreshSamples
from labtuner.study import Study

from .loop_plc import LoopPlc
from .tags import PlantTags, SimulatedTags
from .tasks import Plc, Task


def simulated_tags(study: Study) -> SimulatedTags:
    """The plant alone if labtuner runs the controller, and otherwise the plant with its PLC."""
    if study.tunes_loop:
        return LoopPlc(study)
    return PlantTags(study) if study.hosted or study.controller is None else ControllerPlc(study)


class ControllerPlc(Plc, PlantTags):
    """Runs the study's [controller] at the study's sample time."""

    def __init__(self, study: Study) -> None:
        controller, rig = make_controller(study), study.rig
        if isinstance(controller, SeparateController):
            controller.load()
        self._study = study
        task = Task(
            controller,
            study.experiment.sample_time_s,
            settings=_alike(study.space.names),
            given=_alike(study.setpoints),
            seen=_alike(name for name in study.outputs if not study.signals[name].reference_for),
            outputs=_alike(study.inputs),
            modes={rig.mode: rig.automatic} if rig.mode else {},
        )
        self._tasks = [task]
        super().__init__(study)

    def begin(self, seed: int) -> None:
        self._stored |= self._resting
        self._fresh = FreshSamples(self._study)
        self._start(seed)

    def advance(self, seconds: float) -> None:
        """Between scans the sensors move on, so that a client on any clock sees them without added delay."""
        super().advance(seconds)
        self._move_plant_to(self._now_s)

    def _measured(self) -> Mapping[str, float]:
        return self._fresh.take(self._plant.measured)


def _alike(names: Iterable[str]) -> dict[str, str]:
    return {name: name for name in names}
