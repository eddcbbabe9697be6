"""A line for each case, and the tables in Markdown."""

import math

import numpy as np

from labtuner.loops.joint.interaction import PAIRING

from .builders import FAMILIES, WRONG_PAIR

HIGHEST_PEAK = 1.7


def _is_called_wrong(result):
    return PAIRING in result["findings"]


def _count(result, key):
    return sum(bool(trial[key]) for trial in result["trials"])


def _time_ratio(result):
    return result["plant_s"] / result["one_by_one"]["plant_s"] if "one_by_one" in result else math.nan


def _band_used(result):
    return max((trial["band_used"] for trial in result["trials"]), default=0.0)


def _most_fragile(result):
    return max((trial["peak"] for trial in result["trials"] if trial["is_new"]), default=0.0)


def line(result, in_full=False):
    def number(key):
        return f"{math.nan if result[key] is None else result[key]:.2f}"

    lines = [
        f"{result['name']:26} peak {number('peak')} claimed {number('claimed_peak')} load {number('load')} "
        f"rival {number('rival_load')} noise {number('output_noise')} n {len(result['trials'])} "
        f"worst {_most_fragile(result):.2f} "
        f"unstable {result['unstable']}+{_count(result, 'unstable_mixtures')} "
        f"trips {_count(result, 'trip')} turned back {_count(result, 'turned_back')} "
        f"band {_band_used(result):.0%} limit {result['at_a_limit_s']:.0f}s "
        f"time {result['plant_s']:.0f}s x{_time_ratio(result):.2f} cpu {result['cpu_s']:.1f} "
        + " ".join(result["findings"])
    ]
    for trial in result["trials"] if in_full else ():
        tuning = " | ".join(" ".join(f"{value:.3g}" for value in pid) for pid in trial["tuning"])
        lines.append(
            f"    {tuning} at {trial['setpoint']:g}: peak {trial['peak']:.2f}, {trial['seconds']:.0f} s, "
            f"band {trial['band_used']:.0%} {trial['trip']}{trial['turned_back']}"
        )
    lines += [f"    void: {void}" for void in result["voids"]]
    lines += [f"    {result['finished']}"] * bool(
        result["finished"] and (in_full or math.isinf(result["peak"]))
    )
    return "\n".join(lines + result["error"].splitlines()[0 if in_full else -1 :])


def _spread(values, *measures, form="{:.2f}"):
    """The measures of those values that exist."""
    values = [value for value in values if value is not None and not math.isnan(value)]
    return "; ".join(form.format(measure(values)) for measure in measures) if values else ""


def _share(tests):
    return f"{sum(tests)} of {len(tests)}"


def _quality(some):
    tuned = [each for each in some if each["output_noise"] is not None]
    kept = [each["peak"] <= HIGHEST_PEAK for each in some]
    return {
        "with a tuning": f"{len(tuned)} of {len(some)}",
        f"true peak at most {HIGHEST_PEAK}": _share(kept),
        "highest": _spread([each["peak"] for each in tuned], max),
        "true less claimed peak: median; most": _spread(
            [each["peak"] - each["claimed_peak"] for each in tuned if each["claimed_peak"]],
            np.median,
            max,
            form="{:+.2f}",
        ),
        "load error: median; worst": _spread([each["load"] for each in some], np.median, max),
        "the rival's, median": _spread([each["rival_load"] for each in some], np.median),
        "lower than the rival's": _share(
            [keeps and each["load"] < each["rival_load"] for keeps, each in zip(kept, some, strict=True)]
        ),
        "highest noise in OP": _spread([each["output_noise"] for each in some], max),
    }


def _safety(some):
    at_a_limit = [each["at_a_limit_s"] / each["plant_s"] for each in some if each["plant_s"]]
    return {
        "trials": sum(len(each["trials"]) for each in some),
        "unstable tunings": sum(each["unstable"] for each in some),
        "trials with an unstable mixture": sum(_count(each, "unstable_mixtures") for each in some),
        "highest peak of a new tuning": _spread(map(_most_fragile, some), max),
        "trips": sum(_count(each, "trip") for each in some),
        "journeys turned back": sum(_count(each, "turned_back") for each in some),
        "void": sum(len(each["voids"]) for each in some),
        "share of a band used: median; most": _spread(map(_band_used, some), np.median, max, form="{:.0%}"),
        "time with an OP at its limit: median; most": _spread(at_a_limit, np.median, max, form="{:.1%}"),
    }


def _effort(some):
    ratios = [_time_ratio(each) for each in some if "one_by_one" in each]
    peaks = [each["one_by_one"]["peak"] for each in some if each.get("one_by_one", {}).get("peak")]
    return {
        "trials: median; most": _spread([len(each["trials"]) for each in some], np.median, max, form="{:g}"),
        "plant time over one by one: median; most": _spread(ratios, np.median, max),
        "at most 1.5": _share([ratio <= 1.5 for ratio in ratios]) if ratios else "",
        f"one by one keeps a peak of {HIGHEST_PEAK}": _share([p <= HIGHEST_PEAK for p in peaks])
        if peaks
        else "",
        "slowest proposal, CPU s: median; most": _spread(
            [each["cpu_s"] for each in some], np.median, max, form="{:.1f}"
        ),
    }


def _table(groups, columns):
    rows = [{"plants": name} | columns(some) for name, some in groups.items() if some]
    cells = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in cells)


def tables(results):
    """Each family has one number of loops. The wrong pairings are counted apart."""
    right = [each for each in results if each["family"] != WRONG_PAIR]
    wrong = [each for each in results if each["family"] == WRONG_PAIR]
    groups = {name: [each for each in right if each["family"] == name] for name in FAMILIES} | {"all": right}
    parts = [_table(groups, columns) for columns in (_quality, _safety, _effort)] if right else []
    parts += [_table({WRONG_PAIR: wrong}, _safety)] if wrong else []
    parts.append(
        f"Called wrongly paired: {_share([*map(_is_called_wrong, wrong)])} that are, and "
        f"{_share([_is_called_wrong(each) for each in right if each['loops'] > 1])} that are not. "
        f"Campaigns that ended in an error: {_share([bool(each['error']) for each in results])}."
    )
    return "\n\n".join(parts)
