"""The form for the search and for safety."""

from labtuner import plugins
from labtuner.study.sections import Safety

from .loop import tunes_loop
from .parts import Field, Form, Group, has_link, has_own_controller, named


def strategies() -> dict[str, str]:
    """The name of each installed strategy, and the text that a list shows for it."""
    known = {
        "auto": "auto: the best that suits the study",
        "loop": "loop: for a study with [loop] or [loops]",
        "guided": "guided: learns a twin from the traces",
        "bo": "bo: for any controller",
        "paper": "paper: the published method",
        "random": "random: for comparison",
    }
    return named(*known, *plugins.names("strategies")) | known


def search_form() -> Form:
    search = [
        Field("search.budget", "Budget", "It can be extended later.", unit="trials", placeholder="40"),
        Field(
            "search.strategy", "Strategy", "How the next tuning is chosen.", "choice", choices=strategies()
        ),
        Field(
            "search.initial",
            "First trials",
            "Those that are run before a model is fitted.",
            placeholder="automatic",
        ),
        Field(
            "search.pending",
            "Wait for results at",
            "Until so many trials await their results, the search goes on without them.",
            unit="waiting trials",
            placeholder="1",
            visible_if=lambda draft: not tunes_loop(draft),
        ),
        Field("search.seed", "Seed", "The same seed gives the same random draws.", placeholder="0"),
    ]
    defaults = Safety()
    safety = [
        Field(
            "safety.trips_to_pause",
            "Pause after",
            "The campaign then waits for you.",
            unit="trips in a row",
            placeholder="3",
        ),
        Field(
            "safety.voids_to_pause",
            "Pause after",
            "A void experiment was disturbed, so it does not count and is run again.",
            unit="void experiments in a row",
            placeholder=str(defaults.voids_to_pause),
        ),
        Field(
            "safety.retry_s",
            "Keep retrying for",
            f"If empty: {defaults.restore_retry_s:g} s to restore a changed plant, "
            f"and {defaults.link_retry_s:g} s for a lost link otherwise.",
            unit="s",
            placeholder="automatic",
        ),
        Field(
            "safety.watchdog_s",
            "Watchdog",
            "A rig that has one goes safe after this much silence.",
            unit="s",
            placeholder="5",
        ),
        Field(
            "safety.begin_timeout_s",
            "Controller's start",
            "How long your controller's file may take to get ready.",
            unit="s",
            placeholder=f"{defaults.begin_timeout_s:g}",
            visible_if=has_own_controller,
        ),
        Field(
            "safety.step_timeout_s",
            "Controller's step",
            "How long it may take for each sample.",
            unit="s",
            placeholder="one sample",
            visible_if=has_own_controller,
        ),
    ]
    return Form(
        "Search",
        ("search", "safety"),
        "How many experiments to spend, and how.",
        [Group("", search), Group("Safety", safety, has_link)],
    )
