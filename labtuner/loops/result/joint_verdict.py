"""The verdict on several loops together, in the terms of their model."""

from collections.abc import Mapping

from labtuner.loops.records import Interaction, LoopReport
from labtuner.loops.result.verdict import loop_comparison
from labtuner.records import Comparison, Verdict


def joint_reason(reports: Mapping[str, LoopReport]) -> str:
    aim = "has the least mean error after a load step" if _all_for_loads(reports) else "best meets the aims"
    return f"Of the tunings run, it {aim} on the model, within the limits on the peak and on noise in OP."


def joint_comparison(reports: Mapping[str, LoopReport], interaction: Interaction) -> Comparison:
    """Of the mean load errors, with the roughest model's uncertainty as the noise; else aim by aim."""
    best, present = interaction.recommended, interaction.present
    assert best is not None
    if present is None:
        return Comparison("unknown", None, None, "The model cannot judge the present tuning.")
    if present.tuning == best.tuning:
        more = ". The model's best has not yet been run" if interaction.untried else ", so nothing changes"
        return Comparison("same", 0.0, None, f"It is the present tuning{more}.")
    if not present.stable or present.peak is None:
        text = "The present tuning is unstable on the model, with all the loops or with some in manual."
        return Comparison("better", None, None, text)
    gain = noise = None
    verdict: Verdict
    if _all_for_loads(reports) and present.load_error and best.load_error:
        uncertainty = max((each.model.uncertainty for each in reports.values() if each.model), default=0.0)
        gain, noise = present.load_error - best.load_error, uncertainty * best.load_error
        verdict = "within_noise" if abs(gain) <= noise else "better" if gain > 0 else "worse"
        ratio = float(f"{present.load_error / best.load_error:.2g}")
        words = f", and its mean error after a load step is {ratio:g} times as large."
    else:
        verdict, words = _aim_by_aim(reports)
    text = f"The present tuning has a joint peak of {present.peak:.2f}{words}"
    if present.peak > max(each.robustness or present.peak for each in reports.values()):
        return Comparison("better", gain, noise, f"{text} That peak is higher than the study allows.")
    return Comparison(verdict, gain, noise, text)


def _aim_by_aim(reports: Mapping[str, LoopReport]) -> tuple[Verdict, str]:
    verdicts = {
        n: loop_comparison(each).verdict for n, each in reports.items() if each.recommended and each.model
    }
    better, worse = (" and ".join(n for n in verdicts if verdicts[n] == each) for each in ("better", "worse"))
    if not better and not worse:
        return "within_noise", ", and no loop clearly gains or loses by its own aim."
    changes = [f"better for {better}"] * bool(better) + [f"worse for {worse}"] * bool(worse)
    words = f". By each loop's own aim, the recommended one is {', and '.join(changes)}."
    return "unknown" if better and worse else "better" if better else "worse", words


def _all_for_loads(reports: Mapping[str, LoopReport]) -> bool:
    return all(each.aim is None or each.aim.kind == "load" for each in reports.values())
