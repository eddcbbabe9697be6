"""`ask`: the next tuning for a manual rig. With no plant to watch, the model is fitted in this process."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from labtuner.campaign.campaign import Campaign
from labtuner.campaign.operator import Operator
from labtuner.campaign.questions import listed
from labtuner.campaign.search_process import SearchProcess, Waiting
from labtuner.errors import InputError, StudyError
from labtuner.lab.typed import checked_context
from labtuner.lab.waiting import how_to_give_context, results_wanted
from labtuner.log import Log
from labtuner.records import Advice, Prediction
from labtuner.study import Study


@dataclass(frozen=True)
class Asked:
    """A trial to run by hand. `asked.trial` and `asked["trial"]` are the same."""

    trial: int
    tuning: dict[str, float | int | str]
    context: dict[str, float]
    """The one for which it was proposed."""
    prediction: Prediction | None
    """None for the first trials, which no model has chosen."""

    def keys(self) -> list[str]:
        """The names that it can be indexed by, so that `dict` takes it."""
        return [each.name for each in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


class _SearchHere(SearchProcess):
    """A script that asks again and again loads the model's libraries only once."""

    def __init__(self, log: Log) -> None:
        super().__init__(log.path)
        self._open_log = log

    def advise(self, propose: bool, waiting: Waiting = lambda: None) -> tuple[Advice, str]:
        from labtuner.search import choose

        basis, evidence = self._open_log.basis(), self._open_log.evidence()
        return choose.advise(evidence, propose), basis


def ask(path: Path, study: Study | None, context: Mapping[str, Any], operator: Operator) -> Asked:
    """Log the next trial. With a study, the log is made if need be. An InputError changes nothing."""
    if study is not None:
        _require_manual(study)
    elif not path.exists():
        raise InputError(f"{path}: there is no such log; to make it, name its study with --study")
    is_new = study is not None and not path.exists()
    with (
        Campaign.create(study, path, operator)
        if study and is_new
        else Campaign.open(path, operator) as campaign
    ):
        log = campaign.log
        if study is not None and not log.has_held(study):
            raise InputError(
                f"{path} is the log of another study than {study.source}; name a new log, or leave out the "
                "study to go on with the log's own, which labtuner resume --set can change"
            )
        _require_manual(log.study)
        given = checked_context(log.study, context)
        _require_room(campaign)
        if missing := [name for name in log.study.context if name not in log.context | given]:
            raise InputError(f"no trial was logged. {how_to_give_context(missing)}")
        campaign.give_context(given)
        campaign.search = _SearchHere(log)
        trial = log.trial(campaign.hand_out(), traces=False)
        return Asked(trial.number, log.study.space.shown(trial.tuning), trial.context, trial.prediction)


def _require_manual(study: Study) -> None:
    if not study.rig.is_manual:
        problem = (
            f"is '{study.rig.driver}', and ask serves only driver = \"manual\"; labtuner run and labtuner "
            "resume drive a rig that has a link"
        )
        raise StudyError("rig.driver", problem, study.source)


def _require_room(campaign: Campaign) -> None:
    log, search = campaign.log, campaign.log.study.search
    waiting = log.awaiting()
    if log.budget_used() >= search.budget:
        why = f"the budget of {search.budget} is spent"
        remedy = f"For more trials: labtuner resume {log.path} --set search.budget=N"
    elif len(waiting) >= search.pending:
        why = f"search.pending lets only {search.pending} wait for results at a time"
        remedy = (
            f"To give one up: labtuner exclude {log.path} --trial {waiting[0]}\n"
            f"To let more wait: labtuner resume {log.path} --set search.pending=N"
        )
    else:
        return
    tunings = [f"  Trial {n}: {listed(log.study, log.trial(n, traces=False).tuning)}" for n in waiting]
    lines = [f"no trial was logged, since {why}.", *tunings, results_wanted(log), remedy]
    raise InputError("\n".join(filter(None, lines)))
