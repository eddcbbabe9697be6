"""The checks on a study that need its plug-ins. They come before anything is sent, and may run its code."""

from labtuner import plugins
from labtuner.campaign.kind import kind_of
from labtuner.campaign.no_link import NoLink
from labtuner.controller import SeparateController, make_controller
from labtuner.errors import StudyError
from labtuner.experiment.tags_rig import TagsRig
from labtuner.loops.search.stated import require_designable
from labtuner.rig import Rig, RigWithRoutes, make_rig
from labtuner.study import Study
from labtuner.study.each_loop import loops_of

_FIXED_EXPERIMENTS = (
    "this kind of rig runs only an experiment that is fixed beforehand, and [loop] designs each one "
    "as it goes; "
    'use driver = "tags" with the loop\'s own registers, or state an [experiment]'
)
_ONE_TUNING = (
    "this kind of rig takes a whole tuning at once and runs a fixed experiment, but [loops] are written one "
    'at a time; use driver = "tags" with the loops\' own registers, or serve the rig over ZeroMQ'
)
_NO_MODELS = (
    "this kind of rig takes only a tuning's numbers, and learnt_mpc also sends it a model; "
    'use driver = "tags" with the plant\'s own signals, or serve the rig over ZeroMQ'
)


def code_notice(study: Study) -> str:
    """What to tell the user before `preflight`, if the study names Python files."""
    paths = ", ".join(map(str, study.code_files))
    return f"This study runs Python code, with your rights, from: {paths}" if paths else ""


def preflight(study: Study, only_to_restore: bool = False) -> Rig:
    """The study's rig, not yet connected. Raises StudyError for what its plug-ins cannot accept.

    Restoring runs no controller, so a controller's file that is broken or gone must not prevent it.
    """
    try:
        plugins.require("strategies", study.search.strategy, "search.strategy", also=("auto",))
        if study.rig.driver == "none":
            raise StudyError("rig", "is missing; add it, or use labtuner suggest to tune from a recording")
        if study.loops and study.rig.driver == "handshake":
            raise StudyError("rig.driver", _ONE_TUNING)
        if study.designs_experiments and study.rig.driver == "handshake":
            raise StudyError("rig.driver", _FIXED_EXPERIMENTS)
        if study.learns_model and study.rig.driver == "handshake":
            raise StudyError("rig.driver", _NO_MODELS)
        rig: Rig = NoLink() if study.rig.is_manual else make_rig(study)
        if study.learns_model and not getattr(rig, "takes_models", False):
            raise StudyError("rig.driver", _NO_MODELS)
        if study.loops and not isinstance(rig, RigWithRoutes):
            raise StudyError("rig.driver", _ONE_TUNING)
        if study.designs_experiments and not getattr(rig, "follows_plans", False):
            raise StudyError("rig.driver", _FIXED_EXPERIMENTS)
        if study.controller is not None and not study.rig.is_manual and not only_to_restore:
            controller = rig.controller if isinstance(rig, TagsRig) else None
            controller = controller or make_controller(study)
            if isinstance(controller, SeparateController):
                controller.load()
        if kind_of(study).is_designed and not only_to_restore:
            _require_designable(study)
        if study.search.strategy == "guided" and not study.learns_model:
            from labtuner.search.scope import why_not_guided

            if reason := why_not_guided(study):
                raise StudyError("search.strategy", f'guided cannot serve this study: {reason}; use "bo"')
    except StudyError as error:
        raise StudyError(error.key, error.problem, error.source or study.source) from None
    return rig


def _require_designable(study: Study) -> None:
    for loop in loops_of(study).values():
        try:
            require_designable(loop.study)
        except StudyError as error:
            key = ".".join(loop.tagged(dict.fromkeys(error.key.split("."))))
            raise StudyError(key, error.problem) from None
