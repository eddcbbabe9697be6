"""A closed loop as difference equations between signals: its poles, and its error after a load step."""

from typing import NamedTuple

import numba
import numpy as np

# A response that has not died away after this many scans counts as far as it has come.
_MOST_SCANS = 400_000


class Link(NamedTuple):
    """Adds z^-delay above / below of one signal to another. The polynomials are in 1/z, and below[0] is 1.

    In a list, a link with no delay comes after all the links into its source.
    """

    source: int | str
    target: int | str
    delay: int
    above: np.ndarray
    below: np.ndarray

    def at(self, back):
        """The response at these values of 1/z."""
        return back**self.delay * np.polyval(self.above[::-1], back) / np.polyval(self.below[::-1], back)


def leading_to(links, signals):
    """The links that can reach these signals. A level in manual would otherwise count as a pole at 1."""
    while wider := {link.source for link in links if link.target in signals} - signals:
        signals = signals | wider
    return [link for link in links if link.target in signals]


def largest_pole(links):
    """The state is the past of each signal and of each link's output, as far back as it is used."""
    depths = {}
    for place, link in enumerate(links):
        depths[link.source] = max(depths.get(link.source, 0), link.delay + len(link.above) - 1)
        depths["link", place] = len(link.below) - 1
    firsts = dict(zip(depths, np.cumsum([0, *depths.values()]).tolist(), strict=False))
    state = np.eye(sum(depths.values()))
    now = {key: np.zeros(len(state)) for key in [*depths, *(link.target for link in links)]}

    def value(key, ago):
        return state[firsts[key] + ago - 1] if ago else now[key]

    for place, link in enumerate(links):
        output = sum(factor * value(link.source, link.delay + ago) for ago, factor in enumerate(link.above))
        output -= sum(factor * value(("link", place), ago) for ago, factor in enumerate(link.below) if ago)
        now["link", place], now[link.target] = output, now[link.target] + output
    transition = [value(key, ago) for key, depth in depths.items() for ago in range(depth)]
    return float(np.abs(np.linalg.eigvals(transition)).max())


def summed_error(links, stepped, watched):
    """The sum of |watched| over all scans, after a unit step in `stepped`. Infinite if it runs away."""
    names = list(dict.fromkeys(name for link in links for name in link[:2]))
    layout = [
        (names.index(k.source), names.index(k.target), k.delay, len(k.above), len(k.below)) for k in links
    ]
    factors = np.zeros((len(links), 2, max(max(row[3:]) for row in layout)))
    for row, link in zip(factors, links, strict=True):
        row[0, : len(link.above)], row[1, : len(link.below)] = link.above, link.below
    depth = 1 << (max(link.delay for link in links) + factors.shape[-1]).bit_length()
    return _simulate(np.array(layout), factors, depth, len(names), names.index(stepped), names.index(watched))


@numba.njit(cache=True)
def _simulate(layout, factors, depth, count, stepped, watched):
    signals, outputs, ring = np.zeros((count, depth)), np.zeros((len(layout), depth)), depth - 1
    total = checked = 0.0
    check_at = 4 * depth
    for scan in range(_MOST_SCANS):
        for signal in range(count):
            signals[signal, scan & ring] = 1.0 if signal == stepped else 0.0
        for link in range(len(layout)):
            output = 0.0
            for ago in range(layout[link, 3]):
                output += (
                    factors[link, 0, ago] * signals[layout[link, 0], (scan - layout[link, 2] - ago) & ring]
                )
            for ago in range(1, layout[link, 4]):
                output -= factors[link, 1, ago] * outputs[link, (scan - ago) & ring]
            outputs[link, scan & ring] = output
            signals[layout[link, 1], scan & ring] += output
        total += abs(signals[watched, scan & ring])
        if not abs(signals[stepped, scan & ring]) < 1e4:
            return np.inf
        if scan == check_at:
            if total - checked < 1e-7 * total:
                break
            checked, check_at = total, check_at + check_at // 4
    return total
