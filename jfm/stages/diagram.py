"""The life-cycle diagram: stages in a row, growth above, shrinkage and births below."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from jfm.report.style import colour, plain, short
from jfm.stages.life_cycle import LifeCycle
from jfm.stages.matrices.matrix import StageMatrix
from jfm.stages.names import BIRTH, MOVE
from jfm.stages.warnings import mark_prior

_HALF_HEIGHT, _RISE = 0.13, 0.24
_MOST_STAGES, _MOST_ARROWS = 30, 150
_STYLES = {
    "stay": {"color": "#555555"},
    "growth": {"color": colour(0)},
    "shrinkage": {"color": colour(1)},
    "return or births": {"color": colour(1)},
    "births": {"color": colour(2), "linestyle": (0, (4, 2))},
}


def _arrow(ax: Axes, source: int, target: int, kind: str, label: str, lowered: float) -> float:
    """Draw one arc, and return its height. Longer arcs start nearer a box's middle, so that they nest."""
    span, side = abs(target - source), -1 if kind == "births" or target < source else 1
    inset = np.sign(target - source) * (0.16 + 0.2 / span) if span else -0.09
    first, last = source + inset, target - inset
    base, rise = side * _HALF_HEIGHT, side * (_RISE * (span + lowered) if span else 0.2)
    bulge = (last - first) * (0.1 if span else -0.4)
    peak = base + rise * 4 / 3
    points = [(first, base), (first + bulge, peak), (last - bulge, peak), (last, base)]
    path = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3])
    ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=9, lw=0.9, **_STYLES[kind]))  # type: ignore[arg-type]
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
    shade = _STYLES[kind]["color"]  # type: ignore[index]
    ax.text((first + last) / 2, base + rise, label, ha="center", va="center", size=7.5, color=shade, bbox=box)
    return base + rise


def draw_arrows(
    stages: Sequence[str],
    moves: np.ndarray,
    births: np.ndarray | None,
    step_years: float,
    labelled: bool,
    ax: Axes,
) -> None:
    """Draw a life cycle as stages and arrows. Without `births`, an arrow back may be either."""
    heights, kinds = [-0.3, 0.3], set()
    for rates, born in ((moves, False), (0 * moves if births is None else births, True)):
        for target, source in np.argwhere(rates > 0):
            back = "return or births" if births is None else "shrinkage"
            kind = "births" if born else "stay" if target == source else "growth" if target > source else back
            label = f"{rates[target, source]:.3g}" if labelled else ""
            heights.append(_arrow(ax, source, target, kind, label, 0.5 * born))
            kinds.add(kind)
    for place, stage in enumerate(stages):
        ax.bar(place, 2 * _HALF_HEIGHT, 0.8, -_HALF_HEIGHT, color="#F2F2F2", edgecolor="black", linewidth=0.8)
        name = textwrap.fill(stage, 15, max_lines=2, placeholder="…")
        ax.text(place, 0, plain(name), ha="center", va="center", size=9)
    handles = [Line2D([], [], label=kind, **style) for kind, style in _STYLES.items() if kind in kinds]  # type: ignore[arg-type]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    ax.set(xlim=(-0.5, len(stages) - 0.5), ylim=(min(heights) - 0.1, max(heights) + 0.1))
    ax.set_title(f"One step of {step_years:g} year{'s' * (step_years != 1)}", size=10)
    ax.set_axis_off()


def draw_shades(stages: Sequence[str], matrix: np.ndarray, label: str, ax: Axes) -> None:
    """A cell for each entry, shaded over four powers of ten. An entry of 0 is white."""
    top = matrix.max() or 1
    image = ax.imshow(
        np.ma.masked_equal(matrix, 0), "YlGnBu", LogNorm(top / 1e4, top), interpolation="nearest"
    )
    ticks = np.unique(np.linspace(0, len(stages) - 1, 12).round().astype(int))
    names = [short(stages[place], 14) for place in ticks]
    ax.set_xticks(ticks, names, rotation=45, ha="right", size=8)
    ax.set_yticks(ticks, names, size=8)
    ax.set(xlabel="From", ylabel="To")
    ax.figure.colorbar(image, ax=ax, label=label, extend="min", format="%.3g")


def plot_life_cycle(model: StageMatrix | LifeCycle, *, ax: Axes | None = None) -> Axes:
    """An arrow for each move and birth, with its rate if known. Draws show their mean.

    A life cycle of over 30 stages or 150 arrows is drawn as a shaded matrix.
    """
    model = model.matrix() if isinstance(model, LifeCycle) and model.rates and model.is_matrix else model
    births: np.ndarray | None
    if isinstance(model, LifeCycle):
        moves, births = model.filled(MOVE), model.filled(BIRTH)
    elif (mean := model.mean()).survival is None:
        moves, births = mean.projection, None
    else:
        moves, births = mean.survival, mean.offspring
    size, whole = len(model.stages), moves if births is None else moves + births
    crowded = size > _MOST_STAGES or np.count_nonzero(whole) > _MOST_ARROWS
    inches = (7, 6) if crowded else (min(1.45 * size + 1, 40), min(0.45 * size + 2, 14))
    ax = ax or Figure(figsize=inches, layout="constrained").add_subplot()
    if crowded:
        draw_shades(model.stages, whole, f"Rate in a {model.step_years:g}-year step", ax)
    else:
        draw_arrows(model.stages, moves, births, model.step_years, isinstance(model, StageMatrix), ax)
    mark_prior(ax, model.notes if isinstance(model, StageMatrix) else ())
    return ax
