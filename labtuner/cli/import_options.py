"""The options that say how to read a file, which import and suggest share."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from labtuner.errors import InputError

if TYPE_CHECKING:
    from labtuner.files.imports import Options


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


class TimeUnit(StrEnum):
    MICROSECOND = "us"
    MILLISECOND = "ms"
    SECOND = "s"
    MINUTE = "min"
    HOUR = "h"
    DAY = "d"


MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map",
        metavar="COLUMN=NAME",
        help="The study's name for a heading, a column's number or a tag. With no NAME, leave it out.",
    ),
]
EncodingOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The encoding of a file that is not UTF-8, such as cp1250.")
]
DecimalOption = Annotated[Decimal | None, typer.Option(help="The decimal mark in 1,234 or 1.234.")]
DayFirstOption = Annotated[
    bool | None, typer.Option("--day-first/--month-first", help="How to read a date such as 01/02/2025.")
]
TimeUnitOption = Annotated[TimeUnit | None, typer.Option(help="The unit of times whose heading gives none.")]
PeriodOption = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The time between rows, for a file with no times.")
]
ScaleOption = Annotated[
    list[str] | None,
    typer.Option("--scale", metavar="NAME=FACTOR", help="Multiply a signal's raw counts, as in PV=0.1."),
]


def reading_options(
    mappings: list[str] | None,
    encoding: str | None,
    decimal: Decimal | None,
    day_first: bool | None,
    time_unit: TimeUnit | None,
    period: float | None,
    scales: list[str] | None,
    as_recordings: bool = False,
) -> "Options":
    from labtuner.files.imports import Options

    return Options(
        _parse_mappings(mappings or []),
        encoding,
        None if decimal is None else "." if decimal == Decimal.POINT else ",",
        day_first,
        time_unit,
        as_recordings,
        period,
        dict(map(_parse_scale, scales or [])),
    )


def _parse_scale(scale: str) -> tuple[str, float]:
    """A factor may be a fraction, as in OP=100/27648."""
    name, _, factor = scale.replace(",", ".").partition("=")
    numerator, _, denominator = factor.partition("/")
    try:
        return name.strip(), float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"--scale {scale}: write it as NAME=FACTOR, such as PV=0.1") from None


def _parse_mappings(mappings: list[str]) -> dict[str, str]:
    """Returns the study's name for each column that a --map option names."""
    columns: dict[str, str] = {}
    for mapping in mappings:
        # A historian's tag may hold an equals sign, and a study's name cannot.
        column, _, name = mapping.rpartition("=")
        if not column.strip():
            raise InputError(f"--map {mapping}: write it as COLUMN=NAME, such as TIC101.PV=PV")
        if columns.setdefault(column, name) != name:
            raise InputError(f"--map gives the column {column} two names; keep one")
    return columns
