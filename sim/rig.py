"""The `sim` driver: experiments run on a simulated plant's tags just as on a real one's."""

from labtuner.campaign.kind import tags_rig
from labtuner.rig import Rig
from labtuner.study import Study

from .plc import simulated_tags


def simulated_rig(study: Study) -> Rig:
    return tags_rig(study, simulated_tags(study))
