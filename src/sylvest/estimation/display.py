"""What all figures and notebook tables share: colours, an empty figure, and labels that stay text."""

from __future__ import annotations

import html
import io
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GREEN, GREY, ORANGE, INK = "#1b6b4a", "#8a8f8c", "#d9730d", "#1f2a25"
WIDTH = 7.2  # inches: the text of an A4 page
_MOST_ROWS = 60


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know, so it needs no screen, and is freed like any other object."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    # Jupyter draws figures by itself only once pyplot has been used.
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    return figure


def style_axes(axes: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=8.5)
    axes.set_axisbelow(True)
    axes.set_title(label(title, 60), loc="left", fontsize=10)
    axes.set_xlabel(label(x, 60), fontsize=9)
    axes.set_ylabel(label(y, 45), fontsize=9)


def printable(text: object) -> str:
    """Without line breaks and control codes, which XML cannot hold and a terminal would obey."""
    line = str(text)
    return line if line.isprintable() else "".join(each if each.isprintable() else " " for each in line)


def label(text: object, longest: int = 32) -> str:
    r"""A name on one short line, which matplotlib will not read as a formula.

    >>> print(label("from $5 to $9"), label("Nord-Trøndelag", 8))
    from \$5 to \$9 Nord…lag
    """
    line = printable(text)
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[len(line) - (longest - 1) // 2 :]}"
    return line.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def html_table(table: pd.DataFrame, caption: str = "") -> str:
    """For `_repr_html_`. The classes keep Jupyter from reading a name with $ in it as a formula."""
    body = table.to_html(
        index=False,
        na_rep="",
        border=0,
        max_rows=_MOST_ROWS,
        float_format=_number,
        show_dimensions="truncate",
    )
    lines = "".join(f"<p>{html.escape(line)}</p>" for line in caption.splitlines())
    return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{body}</div>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
