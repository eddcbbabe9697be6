"""What the study of a rig without a link may leave out."""

from typing import Any

from labtuner.study.fields import ProblemAt


def with_manual_defaults(table: dict[str, Any]) -> dict[str, Any]:
    """A rig without a link records nothing, so its study needs no signals, and an experiment only in name."""
    rig, experiment = table.get("rig"), table.get("experiment", {})
    if not isinstance(rig, dict) or str(rig.get("driver")).strip().lower() != "manual":
        return table
    if "loop" in table:
        raise ProblemAt("rig.driver", "[loop] needs a link; to tune from a recording, use labtuner suggest")
    if table.get("signals") or not isinstance(experiment, dict):
        return table
    return table | {"signals": {}, "experiment": {"sample_time_s": 1.0, "steps": 1} | experiment}
