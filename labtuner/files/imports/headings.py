"""Works out from a file's headings which column holds which parameter, signal or result, in which unit."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache

from labtuner.errors import InputError, suggestion
from labtuner.files.exports.columns import margin_column, standard_headings
from labtuner.files.imports.cells import is_value
from labtuner.study import Study

TIME = "time_s"
DATE = "date of the time"
"""The name for a column of dates beside a column of times. No study can use this name, or those below."""
FINE_TIME = "finer time"
"""Beside times of day: their milliseconds, or the same times as numbers with more digits."""
TAG, VALUE, QUALITY = "name of the tag", "value of the tag", "quality of the value"
"""The columns of a table that has a row for each tag and time."""

SECONDS_IN = {
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
# Other headings by which a standard column is recognised.
_ALIASES = {
    TIME: (
        *("time", "t", "timestamp", "time_stamp", "datetime", "date_time", "elapsed", "elapsed_time"),
        *("zeit", "zeitstempel", "tiempo", "temps", "tempo", "tijd", "czas", "时间", "время", "x_value"),
    ),
    DATE: ("date", "datum"),
    "trial": ("run", "experiment", "trial_no", "trial_number"),
}
# What --map may call the columns of a table with a row for each tag, unless the study uses the word itself.
_ROLES = {"tag": TAG, "value": VALUE, "quality": QUALITY}
# How the tags of a loop's signals often end. These are only ever suggested: CV and MV mean opposite things
# at different vendors.
_USUAL_ENDINGS = {
    "PV": ("pv", "input", "scaledinput", "feedback", "measurement", "istwert"),
    "SP": ("sp", "sv", "setpoint", "currentsetpoint", "sollwert"),
    "OP": ("op", "out", "output", "co", "cv", "mv", "lmn", "stellwert"),
}
# "PV (°C)", "PV [°C]", "PV / °C" or "PV in °C".
_WITH_UNIT = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\])|(.+?) (?:/|in) (.+)")
# An East Asian keyboard types brackets in their full-width form.
_PLAIN_BRACKETS = str.maketrans("（）［］", "()[]")
# How well a heading matches a name, the best first: named in --map (without the heading's unit, or in full),
# spelt exactly, spelt alike but for case and spacing, one of the aliases, or an alias of one letter.
_MAPPED_WITHOUT_UNIT, _MAPPED, _EXACT, _ALIKE, _ALIAS, _LETTER = range(6)
# How alike two words of five letters are when two of their letters have changed places.
_ALIKE_ENOUGH = 0.8
# A judgement: a longer cell is free text, not a heading.
_LONGEST_HEADING = 300
# A heading such as "minutes" is a time by itself. A short one such as "s" or "min" may mean anything.
_LONGEST_ABBREVIATION = 3


def normalised(text: str) -> str:
    """Returns the text without the differences that a reader overlooks: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings, such as °C and degC, mean the same unit. True if either is empty."""

    def plain(unit: str) -> str | float:
        unit = re.sub(r"[\s°º^*·()\[\]]|deg(rees?)?", "", unicodedata.normalize("NFKC", unit), flags=re.I)
        if unit.lower() in SECONDS_IN:
            return SECONDS_IN[unit.lower()]
        # Case is ignored, except in a prefix, where it tells mW from MW.
        prefix = unit[0] if re.match("[mM][A-Z]", unit) and not unit.startswith("MOL") else ""
        return prefix + unit.casefold().replace("celsius", "c").replace("μ", "u").strip("-")

    return not (plain(first) and plain(second)) or plain(first) == plain(second)


@dataclass(frozen=True)
class Heading:
    index: int
    text: str
    unit: str
    mapped: bool
    """Whether the user named this column, with --map, which also confirms its unit."""


@dataclass
class ColumnLayout:
    headings: dict[str, Heading] = field(default_factory=dict)
    """The column for each name of a parameter, a signal or a standard column."""
    ambiguities: dict[str, str] = field(default_factory=dict)
    """For each name that could be in several columns, the error to raise if it is needed."""
    left_out: set[int] = field(default_factory=set)
    """The columns that the user has mapped to nothing."""


class HeadingMatcher:
    """Matches headings to one study's names. `mapping` is the user's --map, from heading to name."""

    def __init__(self, study: Study, mapping: Mapping[str, str]) -> None:
        self.study = study
        self.standard = standard_headings(study)
        """The heading of each standard column, such as `note`, for this study."""
        fixed = ("trial", "status", "objective", "feasible", "replicate", "step", TIME)
        self.names = [*study.space.names, *study.quantities, *fixed, *self.standard.values()]
        self.told_names = [*study.results, *study.context, *study.sampled]
        self._known: dict[str, list[tuple[int, str]]] = {}
        for name in self.names:
            self._known.setdefault(heading_key(name), []).append((_ALIKE, name))
        margins = {self.margin_heading(name): (f"margin_{name}",) for name in study.constraints}
        for name, aliases in (_ALIASES | margins).items():
            for alias in aliases:
                self._known.setdefault(heading_key(alias), []).append(
                    (_ALIAS if alias[1:] else _LETTER, name)
                )
        self._mapping = {column.strip(): self._target(column, name) for column, name in mapping.items()}
        self.unused_mappings = set(self._mapping)
        self.headings_seen: set[str] = set()
        self._meanings = lru_cache(maxsize=4096)(self._find_meanings)

    def without_mapping(self) -> "HeadingMatcher":
        return HeadingMatcher(self.study, {})

    def data_columns(self, layout: ColumnLayout) -> int:
        """How many of the columns are parameters, signals, results or context."""
        return len(layout.headings.keys() & {*self.study.space.names, *self.study.quantities})

    def lists_samples(self, names: Collection[str]) -> bool:
        """Whether a table with these columns gives trials their samples, each at its own time."""
        signals = self.study.signals.keys() & names
        has_owner = "trial" in names or any(name in names for name in self.study.space.names)
        return bool(signals) and signals <= {*self.study.sampled} and has_owner and "step" not in names

    def is_from_the_lab(self, names: Collection[str]) -> bool:
        """Whether a table with these columns holds results, context or samples, and no trace."""
        timed = any(name in names for name in (TIME, DATE, "step"))
        has_values = any(name in names for name in (*self.study.results, *self.study.context))
        return self.lists_samples(names) or (has_values and not (timed and self.study.signals.keys() & names))

    def margin_heading(self, constraint: str) -> str:
        return self.standard[margin_column(constraint)]

    def unit(self, name: str) -> str:
        """Returns the unit that the study gives this column, or an empty string."""
        study = self.study
        units = {self.margin_heading(each): study.constraint_unit(each) for each in study.constraints}
        units |= {each.name: each.unit for each in study.space.dimensions}
        units |= {each: signal.unit for each, signal in study.quantities.items()}
        return (units | {"objective": study.objective.unit}).get(name, "")

    def layout_of(self, header: Sequence[str], is_data: bool = False) -> ColumnLayout:
        """As `layout`, for the row that was chosen as the header, and with the columns that --map numbers.

        `is_data` says that the file has no headings, and that this is its first row.
        """
        numbers = {key for key in self._mapping if is_value(key)}
        valid = all(key.isdecimal() and 0 < int(key) <= len(header) for key in numbers)
        # A number that can be no column's is a heading, or a value in the first row.
        by_text = numbers <= set(header) and not (is_data and valid)
        numbered = {} if by_text else {int(key) - 1: key for key in numbers if key.isdecimal() and int(key)}
        if not by_text:
            header = ["" if is_data or text in numbers else text for text in header]
        elif is_data:
            header = [text if text in numbers else "" for text in header]
        self.mark_mappings_used([*header, *numbered.values()])
        return self.layout(header, {index: self._mapping[key] for index, key in numbered.items()})

    def layout(self, row: Sequence[str], numbered: Mapping[int, str] | None = None) -> ColumnLayout:
        """Reads `row` as a header. Each name gets the column that matches it best.

        `numbered` has the names that the user gave to columns by their place, counted from 0.
        """
        numbered = numbered or {}
        matches = [
            (rank, index, name, unit)
            for index, text in enumerate(row)
            for rank, name, unit in self._meanings(text.strip())
            if index not in numbered
        ]
        for index, name in numbered.items():
            text = row[index] if index < len(row) else ""
            matches += [(_MAPPED, index, name, time_unit_in(text) if name == TIME else "")] if name else []
        unwanted = {
            index for index, text in enumerate(row) if self._mapping.get(self._mapped_as(text) or "") == ""
        }
        layout = ColumnLayout(left_out=unwanted | {index for index, name in numbered.items() if not name})
        rank_of: dict[str, int] = {}
        name_of: dict[int, str] = {}
        for rank, index, name, unit in sorted(matches):
            text = (row[index].strip() if index < len(row) else "") or str(index + 1)
            if index in name_of:
                if rank_of[name_of[index]] == rank and name not in rank_of:
                    ambiguity = f"the column '{text}' could be {name_of[index]} or {name}"
                    layout.ambiguities[name_of[index]] = f'{ambiguity}; say which with --map "{text}={name}"'
            elif name not in rank_of:
                layout.headings[name] = Heading(index, text, unit, rank == _MAPPED)
                rank_of[name], name_of[index] = rank, name
            elif rank_of[name] == rank:
                first = layout.headings[name].text
                remedy = f'leave one out with --map "{index + 1 if first == text else text}="'
                layout.ambiguities[name] = (
                    f"the columns '{first}' and '{text}' both stand for {name}; {remedy}"
                )
        return layout

    def guesses(self, headings: Sequence[str]) -> dict[str, int]:
        """Returns the column, from 0, that each signal is likely in, where one heading suggests it."""
        endings = [heading_key(_split_unit(text)[0]).rpartition("_")[2] for text in headings]
        likely = {
            name: [
                at
                for at, ending in enumerate(endings)
                if ending in (name.lower(), *_USUAL_ENDINGS.get(name, ()))
            ]
            for name in self.study.signals
        }
        return {name: columns[0] for name, columns in likely.items() if len(columns) == 1}

    def misspelling(self, heading: str, names: Sequence[str]) -> str:
        """Returns the one of `names` that an unrecognised heading was probably meant to be, or nothing."""
        if self._mapped_as(heading) is not None:
            return ""
        key, by_key = heading_key(_split_unit(heading)[0]), {heading_key(name): name for name in names}
        alike = get_close_matches(key, by_key, 1, _ALIKE_ENOUGH) or [
            k for k in by_key if key.startswith(f"{k}_")
        ]
        return by_key[alike[0]] if alike else ""

    def mark_mappings_used(self, row: Sequence[str]) -> None:
        self.headings_seen.update(filter(None, row))
        self.unused_mappings -= {self._mapped_as(text.strip()) for text in row}

    def _mapped_as(self, text: str) -> str | None:
        if not self._mapping:
            return None
        if text in self._mapping:
            return text
        spellings = (normalised(text), normalised(_split_unit(text)[0]))
        return next((column for column in self._mapping if normalised(column) in spellings), None)

    def _find_meanings(self, text: str) -> list[tuple[int, str, str]]:
        """Returns each name that the heading could stand for, as (rank of the match, name, unit)."""
        if not 0 < len(text) <= _LONGEST_HEADING:
            return []
        bare, unit = _split_unit(text)
        if (column := self._mapped_as(text)) is not None:
            name = self._mapping[column]
            # A mapping that leaves out the heading's unit does not confirm that unit.
            rank = _MAPPED if normalised(column) == normalised(text) else _MAPPED_WITHOUT_UNIT
            return (
                [(rank, name, (time_unit_in(text) or unit) if name == TIME else unit or _time_suffix(text))]
                if name
                else []
            )
        meanings = [(rank, name, "") for rank, name in self._known.get(heading_key(text), [])]
        meanings += [
            (rank, name, unit) for rank, name in self._known.get(heading_key(bare), []) if not meanings
        ]
        meanings = [(_EXACT if name in (text, bare) else rank, name, u) for rank, name, u in meanings]
        stem, _, last = heading_key(text).rpartition("_")
        if last in SECONDS_IN and (
            stem in _ALIASES[TIME] or (not stem and len(last) > _LONGEST_ABBREVIATION)
        ):
            meanings.append((_ALIAS, TIME, last))
        # The axis of a trace, as in "X(ms) [24.10.2025 10:10:51 348 UTC]".
        if not meanings and re.match(r"x ?[(\[]", text, re.I) and time_unit_in(text):
            meanings.append((_ALIAS, TIME, time_unit_in(text)))
        return [(rank, name, "s" if heading_key(text) == TIME else u) for rank, name, u in meanings]

    def _target(self, column: str, name: str) -> str:
        name = name.strip()
        if not name or name in self.names:
            return name
        if found := self._known.get(heading_key(name)):
            return min(found)[1]
        if name.lower() in _ROLES:
            return _ROLES[name.lower()]
        raise InputError(f"--map {column}={name}: the study has no '{name}'; {suggestion(name, self.names)}")


def heading_key(text: str) -> str:
    """Returns the form in which headings are compared: "Trial No." is trial_no, and "narx[3]" is narx_3."""
    return re.sub(r"[ ./-]+", "_", re.sub(r"\[(\d+)\]$", r"_\1", normalised(text).lstrip("# ").rstrip(".:")))


def _split_unit(text: str) -> tuple[str, str]:
    found = _WITH_UNIT.fullmatch(" ".join(text.translate(_PLAIN_BRACKETS).split()))
    if found is None:
        return text, ""
    return found[1] or found[4], (found[2] or found[3] or found[5] or "").strip()


def time_unit_in(heading: str) -> str:
    """Returns the unit of time that a heading has in brackets or at its end, or an empty string."""
    bracketed = (normalised(unit) for unit in re.findall(r"[(\[]([^()\[\]]*)[)\]]", heading))
    return next((unit for unit in bracketed if unit in SECONDS_IN), _time_suffix(heading))


def _time_suffix(text: str) -> str:
    """Returns the unit of time that ends a heading such as "elapsed_ms", or an empty string."""
    stem, _, last = heading_key(text).rpartition("_")
    return last if last in SECONDS_IN and (stem or len(last) > _LONGEST_ABBREVIATION) else ""
