"""What all figures share: colours, axes and saving."""

from pathlib import Path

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
