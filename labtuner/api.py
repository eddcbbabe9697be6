"""The functions of the Python API. Each does what the command of the same name does.

Those that drive a rig return the campaign's summary when they end. They ask on the terminal before the first
write unless `yes` is true, and with `quiet` they print only that question, warnings and alarms.
"""

import sys
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from labtuner.cli.terminal.session import campaign_in_terminal
from labtuner.log import Log
from labtuner.log.naming import fresh_log_path
from labtuner.study import load_study
from labtuner.summary import Summary, summarise

File = str | PathLike[str]

# A signal is held back until the plant is restored, and then has its usual effect on the calling script.
_campaign = partial(campaign_in_terminal, pass_signals_on=True)


def run(
    study: File,
    log: File | None = None,
    *,
    rig: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    yes: bool = False,
    quiet: bool = False,
) -> Summary:
    """Run a campaign on a study file or an example. `overrides` changes keys: {"search.budget": 15}."""
    loaded = load_study(study, overrides, rig)
    with _campaign(log or fresh_log_path(Path(), loaded), loaded, yes=yes, quiet=quiet) as campaign:
        campaign.run()
        return summarise(campaign.log)


def resume(
    log: File, *, overrides: Mapping[str, Any] | None = None, yes: bool = False, quiet: bool = False
) -> Summary:
    """Go on with a campaign, perhaps with another budget or other bounds."""
    with _campaign(log, yes=yes, quiet=quiet) as campaign:
        campaign.revise(overrides or {})
        campaign.run()
        return summarise(campaign.log)


def validate(
    log: File, runs: int = 10, *, trial: int | None = None, yes: bool = False, quiet: bool = False
) -> Summary:
    """Repeat the recommended tuning. The result is in the summary's `validation`."""
    with _campaign(log, yes=yes, quiet=quiet) as campaign:
        campaign.validate(runs, trial)
        return summarise(campaign.log)


def apply(log: File, *, trial: int | None = None, yes: bool = False, quiet: bool = False) -> Summary:
    """Leave the recommended tuning in the rig."""
    with _campaign(log, yes=yes, quiet=quiet) as campaign:
        campaign.apply(trial)
        # That a hosted controller is not running is a warning.
        if not quiet or campaign.log.study.hosted:
            print(campaign.outcome, file=sys.stderr)
        return summarise(campaign.log)


def restore(log: File, *, yes: bool = False, quiet: bool = False) -> Summary:
    """Put back what a campaign or `apply` left in the rig."""
    with _campaign(log, yes=yes, quiet=quiet) as campaign:
        campaign.restore()
        return summarise(campaign.log)


def show(log: File) -> Summary:
    """Return the summary of a campaign, also while it runs."""
    with Log.open(log) as opened:
        return summarise(opened)


def export(log: File, to: File, *, overwrite: bool = False) -> None:
    """Write a folder of CSV files, or a file whose suffix is .xlsx, .json, .mat or .html."""
    from labtuner.files import exports

    with Log.open(log) as opened:
        exports.export(opened, Path(to), overwrite)
