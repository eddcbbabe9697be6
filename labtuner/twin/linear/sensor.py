"""What a signal's samples show of its transmitter: its noise, its resolution and its update time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtuner.loops.records import WHITE_NOISE, NoiseColour
from labtuner.records import Array

# The numbers below are judgements.
# Fewer changes of value than this say nothing about the update time.
_FEWEST_CHANGES = 6
# An update time shows only if it is this many times the time between samples.
_SHOWS_ABOVE = 1.15
# A sensor is coarse if more than this share of its changes are of a single step.
_COARSE_SHARE = 0.15
# The mean cosine, from -1 to 1, above which the times between changes count as multiples of one period.
_REGULAR = 0.6
# A second difference beyond this many standard deviations is the signal's doing, not the noise's.
_OUTLIER = 3.5
# Noise is measured on this calmest share of the readings, if there are more than so many.
_CALM_SHARE = 0.4
_FEWEST_CALM = 80
# All the readings give the surer estimate, so it stands unless it exceeds the calm ones' by this factor.
_CALM_LUCK = 1.08


@dataclass(frozen=True)
class Sensor:
    noise: float
    """A standard deviation in the signal's unit, which includes the rounding to steps."""
    resolution: float
    """The size of a step, or 0 if none show."""
    update_s: float
    """0 if the signal updates at least as often as it was sampled."""
    colour: NoiseColour = WHITE_NOISE

    @classmethod
    def of(cls, series: Sequence[tuple[Array, Array]]) -> "Sensor":
        """From one or more pairs of times and values, [samples] each.

        This sees only what changes from one reading to the next. `variogram.with_colour` sees the rest.
        """
        resolution = _resolution(np.concatenate([np.diff(values) for _, values in series]))
        resolution = resolution or _last_decimal(np.concatenate([values for _, values in series]))
        found = [period_s for each in series if (period_s := _update_s(*each, resolution))]
        update_s = float(np.median(found)) if found else 0.0
        steps = cls(0.0, resolution, update_s)
        bends, speeds = np.hstack([second_differences(*steps.readings(*each))[:2] for each in series])
        return replace(steps, noise=max(calm_spread(bends, speeds, resolution), resolution / np.sqrt(12)))

    def readings(self, time_s: Array, values: Array) -> tuple[Array, Array]:
        """The times and values of the readings that these samples caught, each reading once."""
        time_s, values = updates(time_s, values, self.update_s)
        # Sampling at about the transmitter's own pace now and then catches one reading twice.
        new = (np.diff(values, prepend=np.nan) != 0) | bool(self.resolution)
        return time_s[new], values[new]


def updates(time_s: Array, values: Array, update_s: float) -> tuple[Array, Array]:
    """The times at which the transmitter took a reading, and those readings, with no repeats."""
    if len(time_s) < 2 or update_s <= _SHOWS_ABOVE * np.diff(time_s).min():
        return time_s, values
    changed = np.flatnonzero(np.diff(values)) + 1
    # A change happened at some time since the sample before, and no longer ago than one update.
    seen_s = time_s[changed] - np.minimum(time_s[changed] - time_s[changed - 1], update_s) / 2
    first_s = seen_s[0] - update_s * np.ceil((seen_s[0] - time_s[0]) / update_s) if len(seen_s) else time_s[0]
    starts_s, held = np.r_[first_s, seen_s], values[np.r_[0, changed]]
    # A reading that equals the one before leaves no trace, so those are filled in.
    lengths_s = np.diff(np.r_[starts_s, time_s[-1]])
    counts = np.maximum(np.round(lengths_s / update_s), 1).astype(int)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    times_s = np.repeat(starts_s, counts) + within * update_s
    # Where samples were far apart, only the last reading before each was seen.
    following = np.searchsorted(time_s, times_s).clip(max=len(time_s) - 1)
    seen = (within == 0) | (time_s[following] - times_s < update_s)
    return times_s[seen], np.repeat(held, counts)[seen]


def _resolution(differences: Array) -> float:
    sizes = np.abs(differences[differences != 0])
    if len(sizes) < 2:
        return 0.0
    steps = sizes / sizes.min()
    small = steps[steps < 100]
    whole = len(small) > len(steps) / 2 and np.abs(small - np.round(small)).max() < 0.1
    return float(sizes.min()) if whole else 0.0


def _last_decimal(values: Array) -> float:
    """The place to which a file has rounded these values, if that is the third decimal or coarser; else 0."""
    for place in (1.0, 0.1, 0.01, 0.001):
        if (
            len(np.unique(values)) > _FEWEST_CHANGES
            and np.abs(values / place - np.round(values / place)).max() < 1e-6
        ):
            return place
    return 0.0


def _update_s(time_s: Array, values: Array, resolution: float) -> float:
    changed = np.flatnonzero(np.diff(values)) + 1
    if len(changed) < _FEWEST_CHANGES:
        return 0.0
    # Where the sample time varies, the part that was sampled fastest tells the most.
    spacing_s = (time_s[changed] - time_s[changed - 1])[1:]
    finest = spacing_s <= 1.5 * np.sort(spacing_s)[min(len(spacing_s) // 2, 10 * _FEWEST_CHANGES)]
    between_s, sample_s = np.diff(time_s[changed])[finest], float(spacing_s[finest].mean())
    sizes = np.abs(values[changed] - values[changed - 1])
    if np.mean(sizes < 1.5 * resolution) > _COARSE_SHARE:
        return _common_period_s(between_s, sample_s)
    period_s = float(between_s[between_s < 1.5 * np.median(between_s) + sample_s].mean())
    return period_s if period_s > _SHOWS_ABOVE * sample_s else 0.0


def _common_period_s(between_s: Array, sample_s: float) -> float:
    """A coarse sensor may keep its value for several updates, so it changes at multiples of the period."""
    shortest_s = float(np.quantile(between_s, 0.05))
    if shortest_s < 1.5 * sample_s or len(between_s) < _FEWEST_CHANGES:
        return 0.0
    periods_s = np.linspace(max(shortest_s - sample_s, 1.8 * sample_s), shortest_s + 1.5 * sample_s, 60)
    near = between_s[between_s < 6 * shortest_s]
    regularity = np.cos(2 * np.pi * near / periods_s[:, None]).mean(axis=1)
    return float(periods_s[np.argmax(regularity)]) if regularity.max() > _REGULAR else 0.0


def second_differences(time_s: Array, values: Array, stride: int = 1) -> Array:
    """Each value's distance from the line through its neighbours, scaled to have white noise's variance.

    The neighbours are `stride` readings away. Returns [3, readings]: those distances, how far the signal
    moves over the six strides around each, and the time of a stride there.
    """
    if len(values) <= 2 * stride:
        return np.zeros((3, 0))
    before, own, after = slice(-2 * stride), slice(stride, -stride), slice(2 * stride, None)
    span_s = np.maximum(time_s[after] - time_s[before], 1e-12)
    share = (time_s[own] - time_s[before]) / span_s
    distance = values[own] - (1 - share) * values[before] - share * values[after]
    padded = np.pad(values, 2 * stride, "edge")
    speed = np.abs(padded[6 * stride :] - padded[: -6 * stride])
    return np.array([distance / np.sqrt(1 + share**2 + (1 - share) ** 2), speed, span_s / 2])


def calm_spread(bends: Array, speeds: Array, resolution: float) -> float:
    """The standard deviation that noise gives these second differences."""
    # Where the signal moves fast, its own bends and any error in the times would pass for noise.
    calm = bends[speeds <= np.quantile(speeds, _CALM_SHARE)] if len(bends) > _FEWEST_CALM else bends
    return min(_spread(bends, resolution), _CALM_LUCK * _spread(calm, resolution))


def _spread(deviations: Array, resolution: float) -> float:
    """A standard deviation that ignores the few large values which the signal's own bends give."""
    if not len(deviations):
        return 0.0
    sizes = np.abs(deviations)
    spread = float(np.median(sizes)) / 0.6745  # The median of |x| for a normal x.
    for _ in range(3):
        spread = float(np.sqrt(np.mean(sizes[sizes <= _OUTLIER * spread + resolution] ** 2)))
    return spread
