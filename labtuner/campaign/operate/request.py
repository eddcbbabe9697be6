"""Whether a study's controller can be operated, and at which set-points. Nothing here runs a study's code."""

from collections.abc import Mapping

from labtuner.errors import InputError, suggestion
from labtuner.rig import Settings
from labtuner.study import Study


def why_not_operable(study: Study) -> str:
    """The reason and its remedy, or nothing where labtuner can run the controller on the plant."""
    if study.rig.is_manual:
        return "a manual rig has no link; set the recommended tuning by hand"
    if study.controller is None or study.controller.runs_in == "plc":
        return "the PLC runs this controller itself; labtuner apply leaves the tuning there"
    if study.rig.kind not in ("sim", "tags"):
        return (
            f'the controller runs on the far side of the "{study.rig.driver}" link, which only takes '
            "experiments; operate on the computer that has the plant's own link, after changing to it with "
            "labtuner resume --set rig.driver=tags --set rig.url=..."
        )
    return ""


def adjustable(study: Study) -> list[str]:
    """The set-points that may be entered. A switch, such as one that restarts a batch, is not among them."""
    return [name for name in study.setpoints if not study.is_switch(name)]


def require_allowed(study: Study, setpoints: Mapping[str, float]) -> None:
    """Raises InputError for a name that is no set-point, or a value outside its signal's range."""
    for name, value in setpoints.items():
        if name not in (known := adjustable(study)):
            remedy = suggestion(name, known) if known else "this study has none"
            raise InputError(f"'{name}' is not a set-point; {remedy}")
        low, high = study.signals[name].range
        if not low <= value <= high:
            raise InputError(f"{name} = {value:g} is outside its range, {low:g} to {high:g}")


def parse_setpoint(text: str) -> tuple[str, float]:
    """The name and the value in "SP=45"."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(
            f"write a set-point as NAME=VALUE, with a decimal point, not {text[:80]!r}"
        ) from None


def starting_setpoints(study: Study, present: Settings, given: Mapping[str, float]) -> dict[str, float]:
    """Those to write at the start: the ones given, and the experiment's last for any that no device holds."""
    held = {} if study.rig.driver == "sim" else present
    try:
        require_allowed(study, {n: held[n] for n in adjustable(study) if n in held and n not in given})
    except InputError as error:
        raise InputError(f"the plant's {error}; say where to run it, with --setpoint") from None
    last = study.setpoints_at(study.experiment.duration_s)
    return {name: value for name, value in last.items() if name not in held} | dict(given)
