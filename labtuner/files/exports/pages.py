"""Fills the HTML templates that lie beside this file. Every value is escaped."""

from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined


def render(template: str, variables: dict[str, Any]) -> str:
    environment = Environment(
        loader=FunctionLoader(lambda name: files("labtuner.files.exports").joinpath(name).read_text("utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, date_and_time=_date_and_time)
    return environment.get_template(template).render(variables)


def _number(value: float | str | None, digits: int = 5) -> str:
    if value is None:
        return "–"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _date_and_time(time: str) -> str:
    """Shortens an ISO 8601 time to 2025-03-31 14:05:00."""
    return time[:19].replace("T", " ")
