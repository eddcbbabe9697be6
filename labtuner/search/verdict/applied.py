"""What became of a tuning that was applied."""

from labtuner.study import Study


def applied_sentence(study: Study, trial: int | None) -> str:
    if study.hosted:
        return (
            f"Trial {trial} was applied, but no rig can hold its tuning: the controller runs inside labtuner."
        )
    return f"The tuning of trial {trial} was left in the rig."
