"""Decides whether a study tunes a PID loop, and picks the parts for it. They do not ask again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from labtuner.campaign.original_settings import OriginalSettings
from labtuner.campaign.status import Status
from labtuner.campaign.tuning_writer import LoopTuningWriter, TuningWriter
from labtuner.errors import StudyError
from labtuner.experiment.tags_rig import TagsRig, device_of
from labtuner.log import LogWriter
from labtuner.loops.experiments.rigs import LoopRig, PidRig
from labtuner.rig import SteppedTags, Tags
from labtuner.study import Study


@dataclass(frozen=True)
class Kind:
    rig: Callable[[Study, Tags], TagsRig]
    writer: Callable[[LogWriter, OriginalSettings, Status], TuningWriter]
    ends_by_itself: bool = False
    """Whether the search ends when it has learnt enough, so that the budget is only the most it takes."""
    is_designed: bool = False
    """Whether strategy `loop` designs the tunings."""


def kind_of(study: Study) -> Kind:
    if not study.tunes_loop:
        return Kind(PidRig if study.states_pid else TagsRig, TuningWriter)
    is_designed = study.search.strategy in ("auto", "loop")
    return Kind(LoopRig, partial(LoopTuningWriter, is_designed=is_designed), True, is_designed)


def tags_rig(study: Study, tags: Tags | None = None) -> TagsRig:
    """The study's rig on these tags, by default those of the device at `rig.url`."""
    tags = device_of(study) if tags is None else tags
    if isinstance(tags, SteppedTags) and not study.hosted and not study.tunes_loop:
        raise StudyError("controller", "a simulated plant has no controller of its own; add [controller]")
    return kind_of(study).rig(study, tags)
