"""Looks at a device while its study is still being written: only [rig] is needed. Nothing is written."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from labtuner.experiment.tags_rig import device_of
from labtuner.rig import Tags
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED
from labtuner.study.rig_section import RigSection
from labtuner.study.sections import Experiment, Signal


@contextmanager
def opened(rig: RigSection, folder: Path) -> Iterator[Tags]:
    """The device with its link open, to inspect or browse. `folder` has the files that [rig] names.

    Raises StudyError for a mistake in [rig], and RigError for what is wrong with the device.
    """
    # A driver is built from a study. This one measures every tag, and has nothing to tune or to write.
    unchecked: Any = Study.model_construct
    study = unchecked(
        rig=rig.model_copy(update={"heartbeat": None, "mode": None}),
        experiment=Experiment(sample_time_s=1, steps=1),
        signals={name: Signal(range=(-UNBOUNDED, UNBOUNDED)) for name in rig.tags},
        parameters={},
    )
    study._folder = folder
    with closing(device_of(study)) as device:
        device.open()
        yield device
