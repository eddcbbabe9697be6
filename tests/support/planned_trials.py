"""One planned experiment on a simulated PLC in this process, through the rig and the campaign's checks."""

from labtuner.sim.plc import simulated_tags

from labtuner.campaign.kind import tags_rig
from labtuner.experiment.trial_runner import TrialRunner
from labtuner.records import Trace


def run_planned(study, plan=None, tags=None):
    """Returns the trace, the reason for a trip, and the writes."""
    tags = tags or simulated_tags(study)
    rig, samples, writes = tags_rig(study, tags), [], []
    rig.connect()
    rig.claim()
    try:
        for _, progress in TrialRunner(study, rig, tags.simulated).run(
            1, range(1, 2), plan or study.first_plan()
        ):
            samples += progress.samples
            writes += progress.writes
    finally:
        rig.close()
    return Trace.of(samples), progress.trip, writes


def as_if_real(study, alter=lambda time_s, values: values):
    """A simulated PLC that is checked as a real one. `alter` may change what it shows."""
    tags, clock = simulated_tags(study), [0.0]
    read, advance = tags.read, tags.advance
    tags.simulated = False
    tags.advance = lambda seconds: (clock.append(clock.pop() + seconds), advance(seconds))
    tags.read = lambda names: {n: v for n, v in alter(clock[0], read(names)).items() if n in names}
    return tags
