"""What all figures share: colours, axes and saving."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jfm.io.atomic import atomic_path

# Okabe and Ito's palette, which readers with the common kinds of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def axis(ax: Axes | None, xlabel: str = "", ylabel: str = "") -> Axes:
    """Dress the caller's axis, or a new one that does not touch pyplot's global state."""
    ax = ax or Figure(figsize=(6.4, 4), layout="constrained").add_subplot()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25, linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def plain(text: object) -> str:
    """A user's text as a label: Matplotlib would read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix.lstrip(".") or "png", dpi=150)


def short(text: object, length: int = 34) -> str:
    """A label cut to fit a figure. Its end is kept, since that is where paths and scenarios differ."""
    text = str(text)
    return plain(text if len(text) <= length else "…" + text[1 - length :])


def legend_above(ax: Axes, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """A legend that hides no data, in as many columns as its labels allow."""
    columns = min(len(labels), max(58 // (max(map(len, labels)) + 6), 1))
    style = {"frameon": False, "fontsize": "small", "handlelength": 1.6, "columnspacing": 1.2}
    ax.legend(handles, labels, loc="lower left", bbox_to_anchor=(-0.1, 1), ncols=columns, **style)
