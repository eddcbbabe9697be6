"""The built-in simulator as a rig: the hosted loop on a simulated plant's tags."""

from labtuner.rig import Rig
from labtuner.study import Study
from labtuner.tags_rig import TagsRig

from .tags import PlantTags


def simulated_rig(study: Study) -> Rig:
    return TagsRig(study, PlantTags(study))
