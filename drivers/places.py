"""Tags at numbered addresses: which of them adjoin, and whether they fit each other and the study."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Generic, TypeVar

from labtuner.errors import StudyError
from labtuner.study import Study
from labtuner.study.loop_defaults import UNBOUNDED

from .codec import FLOAT32_TOLERANCE, Codec
from .needed_tags import is_cascaded, written_tags

# The heartbeat counts up to the largest int16, and then starts again from 1.
_HEARTBEAT_COUNTS = (1, 32767)

_Table = TypeVar("_Table", bound=str)


@dataclass(frozen=True)
class Place(Generic[_Table]):
    """Where one tag lives. `address` is the one on the wire, from 0, and `size` is in the same unit."""

    name: str
    table: _Table
    address: int
    size: int
    codec: Codec

    @property
    def end(self) -> int:
        """The first address after this tag."""
        return self.address + self.size

    @property
    def location(self) -> tuple[_Table, int, int]:
        """All that a device needs to know to read it."""
        return self.table, self.address, self.size


def blocks(places: Iterable[Place[_Table]], most: int) -> list[list[Place[_Table]]]:
    """Groups of adjoining tags in the order of their addresses. Each group spans at most `most` addresses.

    No value is split between groups. No group spans a gap, since a device may refuse unused addresses.
    """
    grouped: list[list[Place[_Table]]] = []
    for place in _in_order(places):
        block = grouped[-1] if grouped else None
        if (
            block
            and block[-1].table == place.table
            and place.address <= block[-1].end <= place.end
            and place.end - block[0].address <= most
        ):
            block.append(place)
        else:
            grouped.append([place])
    return grouped


def blocks_to_write(places: Sequence[Place[_Table]], most: int) -> list[list[Place[_Table]]]:
    """As `blocks`, but no tag is in an earlier group than one that comes before it. A bit goes alone."""
    groups: list[list[Place[_Table]]] = []
    while places:
        count = next((at for at, each in enumerate(places) if each.codec.bit is not None), len(places)) or 1
        while len(grouped := blocks(places[:count], most)) > 1:
            count -= 1
        groups, places = [*groups, *grouped], places[count:]
    return groups


def refuse_overlaps(study: Study, places: Iterable[Place[_Table]], key: str) -> None:
    """Raises StudyError, under the tag's `key`, unless tags share an address only as its different bits.

    A bit may also be read beside the whole word, as long as neither is written. A master's OP may be its
    slave's SP.
    """
    written = written_tags(study)
    for before, after in combinations(_in_order(places), 2):
        bits = {before.codec.bit, after.codec.bit}
        harmless = len(bits) == 2 and (None not in bits or not {before.name, after.name} & {*written})
        harmless |= before.location == after.location and is_cascaded(study, before.name, after.name)
        if before.table == after.table and after.address < before.end and not harmless:
            problem = f"overlaps {before.name}, whose {before.codec.type} takes {before.size} from there"
            raise StudyError(f"rig.tags.{after.name}.{key}", f"{problem}; correct an address or a type")


def _in_order(places: Iterable[Place[_Table]]) -> list[Place[_Table]]:
    return sorted(places, key=lambda place: place.location)


def require_room_for_writes(study: Study, codecs: Mapping[str, Codec]) -> None:
    """Raises StudyError if one of these tags cannot hold all that a campaign may write to it."""
    for name in filter(codecs.__contains__, written_tags(study)):
        low, high = _written_bounds(study, name, codecs[name])
        # The values that must not be rounded. For a counter or an integer, a step of one must be possible.
        exact: Iterable[float] = (low, low + 1) if name == study.rig.heartbeat else ()
        if name in study.space.names:
            dimension = study.space[name]
            if low == high:
                exact = (low,)
            elif dimension.levels:
                exact = dimension.levels
            elif dimension.integer:
                exact = (low, low + 1, high)
        require_room(f"rig.tags.{name}.type", codecs[name], low, high, exact)


def _written_bounds(study: Study, name: str, codec: Codec) -> tuple[float, float]:
    if name == study.rig.heartbeat:
        return _HEARTBEAT_COUNTS
    low, high = study.signals[name].range if name in study.signals else parameter_bounds(study)[name]
    # A bound that stands for "any value" means any that the tag can hold.
    least, greatest = codec.span
    return max(low, least) if low <= -UNBOUNDED else low, min(high, greatest) if high >= UNBOUNDED else high


def parameter_bounds(study: Study) -> dict[str, tuple[float, float]]:
    """The lowest and the highest value of each parameter, by name. For a fixed one they are equal."""
    return {
        each.name: (each.low, each.high) if each.fixed is None else (each.fixed, each.fixed)
        for each in study.space.dimensions
    }


def require_room(key: str, codec: Codec, low: float, high: float, exact: Iterable[float] = ()) -> None:
    """Raises StudyError if a type misses the bounds, has no two values within them, or rounds `exact`."""
    least, greatest = codec.span
    kind = f"{codec.type} with scale {codec.scale:g}"
    remedy = "correct the type, the scale or the bounds"
    if not least <= low <= high <= greatest:
        raise StudyError(key, f"{kind} holds {least:g} to {greatest:g}, not {low:g} to {high:g}; {remedy}")
    for value in exact:
        if not math.isclose(codec.nearest(value), value, rel_tol=FLOAT32_TOLERANCE):
            raise StudyError(key, f"{kind} would turn {value:g} into {codec.nearest(value):g}; {remedy}")
    try:
        coarse = low < high and codec.nearest(low, low, high) == codec.nearest(high, low, high)
    except ValueError:
        coarse = True
    if coarse:
        raise StudyError(key, f"{kind} has no two values between {low:g} and {high:g}; {remedy}")
