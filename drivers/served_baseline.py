"""What a server puts its rig back to, kept up to date with what an operator enters at the plant."""

import math

from labtuner.errors import VoidError
from labtuner.experiment.guarded_tags import differences
from labtuner.loops.experiments.write_order import way_back
from labtuner.loops.records import Route
from labtuner.rig import Settings
from labtuner.study import Study

from .restorable import SAME_VALUE


class Baseline:
    """What the rig held when a client took control, or what that client last restored or applied."""

    def __init__(self, study: Study) -> None:
        self.values: Settings = {}
        self.as_left: Settings = {}
        """The values as the rig showed them, which may be rounded."""
        self.route: Route | None = None
        """By which [loops] have left these values."""
        self._study = study
        self._replaced: Settings = {}
        """Values that the operator has replaced, until the owner shows that it knows."""
        self._unconfirmed_void: VoidError | None = None

    def __str__(self) -> str:
        shown = self._study.space.shown(way_back(self._study, self.values, self.route))
        return ", ".join(f"{name} = {value}" for name, value in shown.items()) or "no tuning"

    @property
    def by_hand(self) -> str:
        return f"{self}{', in this order' * bool(self.route)}"

    def after(self, settings: Settings) -> Settings:
        """The values that `take(settings)` would leave."""
        # A hosted controller may be left without a tuning. All else that is left out stays as it is.
        optional = self._study.space.names if self._study.hosted else []
        kept = {name: value for name, value in self.values.items() if name not in optional}
        outdated = self.outdated(settings)
        return kept | {name: value for name, value in settings.items() if name not in outdated}

    def outdated(self, settings: Settings) -> list[str]:
        """The names of those settings that would undo what the operator has entered since."""
        return [
            name
            for name, value in settings.items()
            if is_same(value, self._replaced.get(name)) and not is_same(value, self.values.get(name))
        ]

    def take(self, settings: Settings) -> None:
        """Take the owner's settings. One that is not outdated shows that it knows of the operator's entry."""
        self.values = self.after(settings)
        confirmed = settings.keys() - self.outdated(settings)
        self._replaced = {name: value for name, value in self._replaced.items() if name not in confirmed}
        if not self._replaced:
            self._unconfirmed_void = None

    def adopt(self, void: VoidError) -> Settings:
        """Take the values that the operator has entered, and return them."""
        entered = {name: float(v) for name, v in void.operator_values.items() if math.isfinite(v)}
        if entered:
            before = {name: self.values[name] for name in entered if name in self.values}
            self._replaced = before | self._replaced
            self.values, self.as_left = self.values | entered, self.as_left | entered
            self._unconfirmed_void = void
        return entered

    def forget_entries(self) -> None:
        """For a new owner, who never knew the values before them."""
        self._replaced, self._unconfirmed_void = {}, None

    def raise_unconfirmed_void(self) -> None:
        """Tell the owner once more that the operator moved a set-point, if it seems not to have heard."""
        if (void := self._unconfirmed_void) is not None:
            self._unconfirmed_void = None
            raise void

    def moved_in(self, present: Settings) -> Settings:
        """Those of the present values that are not as the rig was left. Switches move by themselves."""
        return {
            name: value
            for name, value in present.items()
            if name in self.as_left
            and math.isfinite(value)
            and not self._study.is_switch(name)
            and not is_same(value, self.as_left[name])
        }

    def require_untouched(self, present: Settings) -> None:
        """Raises VoidError if the settings have changed between trials: the next restore would undo that."""
        moved = self.moved_in(present)
        if words := differences({name: self.as_left[name] for name in moved}, moved):
            raise VoidError(f"someone else or a restart changed the rig between trials: {words}", moved)


def is_same(value: float, other: float | None) -> bool:
    return other is not None and math.isclose(value, other, rel_tol=SAME_VALUE)
