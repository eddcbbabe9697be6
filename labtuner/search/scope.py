"""Which studies `guided` can serve. Light enough to ask before a search process exists."""

from labtuner import plugins
from labtuner.controllers.pid import Pid
from labtuner.study import Study

MOST_OUTPUTS = 8
MOST_INPUTS = 6
MOST_STEPS = 10_000


def can_be_batched(study: Study) -> bool:
    """Whether the study's controller has a `batch` method. Raises StudyError if it is not installed."""
    if study.controller is None or study.controller.is_file:
        return False
    return hasattr(plugins.load("controllers", study.controller.kind, "controller.kind"), "batch")


def why_not_guided(study: Study) -> str:
    """The reason, as a clause, or nothing where `guided` can serve. Runs none of the study's own code."""
    if study.controller is None:
        return "the study has no [controller] section, so its loop cannot be simulated"
    if not can_be_batched(study) and not study.inputs:
        return "no signal has input = true, so what the controller drives is not known"
    outputs = [name for name in study.outputs if study.signals[name].reference_for is None]
    tied = study.controller.kind == "graybox_mpc" and any(each.equals for each in study.results.values())
    if not outputs and not tied:
        return "the study has no measured signal for a twin to learn"
    if study.sampled and study.states_pid and Pid(study).holds_samples:
        return "the PID acts on a sampled signal, and a twin does not know when its samples come"
    if len(outputs) > MOST_OUTPUTS or len(study.inputs) > MOST_INPUTS:
        return f"a twin learns at most {MOST_OUTPUTS} measured signals and {MOST_INPUTS} inputs"
    if study.experiment.steps > MOST_STEPS:
        return f"an experiment of more than {MOST_STEPS:,} steps takes too long to simulate many times"
    return ""
