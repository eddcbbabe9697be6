"""What the report's figures share: their colours, their panels, and their way onto the page."""

import io
import warnings
from base64 import b64encode

from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, RED, GREY, PURPLE = "#0072b2", "#b36b00", "#b00020", "#666666", "#7b3fb5"

# A judgement of what stays legible on a printed page.
_MAX_UNIT_CHARACTERS = 24


def panels(count: int, height_in: float) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.4, height_in), layout="constrained")
    every = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes in every:
        axes.grid(color="#e4e4e4", linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, every


def label_axis(axes: Axes, name: str, unit: str) -> None:
    axes.set_ylabel(with_unit(name, unit), fontsize=9, parse_math=False)


def with_unit(name: str, unit: str) -> str:
    return "".join(filter(str.isprintable, f"{name} ({unit[:_MAX_UNIT_CHARACTERS]})" if unit else name))


def as_data_url(figure: Figure, x_label: str) -> str:
    """Adds the legend and the label of the x axis, and renders the figure."""
    figure.axes[-1].set_xlabel(x_label, fontsize=9, parse_math=False)
    figure.align_ylabels()
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside upper center",
            ncols=6,
            frameon=False,
            fontsize=8,
        )
    svg = io.BytesIO()
    # Text stays text, so the browser finds the letters that matplotlib's own font lacks.
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + b64encode(svg.getvalue()).decode()
