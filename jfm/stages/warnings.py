"""The words for a result that rests on a prior alone, and its mark on a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PRIOR_ALONE = "rest on the prior alone"


def mark_prior(ax: "Axes", notes: Sequence[str]) -> None:
    """Say on a figure that some rates rest on a prior, since it travels without its page."""
    if any(PRIOR_ALONE in note for note in notes):
        text = f"Some rates {PRIOR_ALONE}"
        ax.text(0.99, 0.01, text, transform=ax.transAxes, ha="right", va="bottom", size=8, color="#A03000")
