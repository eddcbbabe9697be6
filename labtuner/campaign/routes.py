"""Which order takes several loops to a new tuning: the model's where it has one, and else the plain rule."""

from collections.abc import Mapping

from labtuner.log import Log
from labtuner.loops.experiments.write_order import is_same_tuning, order_without_a_model
from labtuner.loops.records import Plan, Route
from labtuner.records import Tuning


def route_to(log: Log, held: Mapping[str, float], tuning: Tuning, plan: Plan | None = None) -> Route | None:
    """From the settings `held` to a tuning that is applied, or run with this plan. None without [loops].

    A model's order holds only from the tuning that the plant had before the campaign.
    """
    study, advice = log.study, log.advice()
    if not study.loops:
        return None
    orders = [plan.write_order] if plan else []
    if advice and (joint := advice.interaction):
        judged = filter(None, [joint.recommended, joint.untried, *joint.trials])
        orders += [each.write_order for each in judged if is_same_tuning(each.tuning, tuning)]
    plain = order_without_a_model(study, held, tuning)
    order = next(filter(None, orders), []) if log.present and is_same_tuning(log.present, held) else []
    return Route(dict(tuning), list(dict.fromkeys([*order, *plain])))
