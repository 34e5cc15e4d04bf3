"""Published numbers by species group and tree size: fire, prices, volume, litter."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

PAPER_GROUPS = ("QQ", "QL", "JD", "SD", "GS", "FG", "OA")
"""White oaks, red oaks, hickories and walnuts, maples, conifers, beech, other hardwoods (Ma 2016, A1)."""

GROUP_NAMES = dict(
    zip(
        PAPER_GROUPS,
        ("white oaks", "red oaks", "hickories", "maples", "conifers", "beech", "other hardwoods"),
        strict=True,
    )
)
COMMERCIAL_GROUPS = {"oak": ("QQ", "QL"), "hickory": ("JD",), "maple": ("SD",), "other": ("GS", "FG", "OA")}
COMMERCIAL_SIZES = {"pole": (0.0, 32.0), "small sawtimber": (32.0, 62.0), "large sawtimber": (62.0, math.inf)}
"""Classes 1 to 6, 7 to 12 and 13 to 17, in cm."""

PRICES = {
    "table-3-1": {
        "QQ": (50, 80, 110),
        "QL": (60, 90, 120),
        "JD": (30, 40, 50),
        "SD": (90, 120, 150),
        "GS": (40, 70, 100),
        "FG": (20, 40, 60),
        "OA": (40, 60, 80),
    },
    "table-4-1": {
        **dict.fromkeys(COMMERCIAL_GROUPS["oak"], (55, 85, 115)),
        "JD": (30, 40, 50),
        "SD": (90, 120, 150),
        **dict.fromkeys(COMMERCIAL_GROUPS["other"], (33, 57, 80)),
    },
}
"""Stumpage by commercial size, in 2015 dollars a cubic metre (Ma 2016)."""

PRINTED_VOLUME = {
    "QQ": (3.7477, -2.8444, 0.5405, 0.0066, -0.1428),
    "QL": (3.3537, -2.6014, 0.5059, 0.0046, 0.0212),
    "JD": (4.1286, -3.0946, 0.5856, -0.0053, 0.0238),
    "SD": (3.6105, -2.7661, 0.5356, -0.0007, 0.0147),
    "GS": (3.7839, -2.8477, 0.5453, -0.0043, 0.0110),
    "FG": (3.7400, -2.8420, 0.5346, 0.0052, 0.0499),
    "OA": (3.9461, -2.9695, 0.5617, 0.0018, 0.0248),
}
"""θ₁ to θ₅ of equation S9 (Ma 2016, Table A7)."""

JENKINS_GROUPS = {"QQ": (9,), "QL": (9,), "JD": (9,), "SD": (7, 9), "GS": (4,), "FG": (9,), "OA": (8,)}
"""The biomass equations whose mean stands for each group."""

LITTER_DIAMETERS = {
    "QQ": (2.5, 12.0),
    "QL": (2.5, 12.0),
    "JD": (2.5, 12.0),
    "SD": (2.0, 10.0),
    "GS": (2.0, 10.0),
    "FG": (1.5, 8.0),
    "OA": (1.5, 8.0),
}
"""Fine and coarse woody litter, cm (Ma 2016, Table B4)."""

LITTER_CHEMISTRY = {
    "foliage": (0.56, 0.15, 0.15, 0.14, 0.0),
    "fine_roots": (0.51, 0.13, 0.13, 0.23, 0.0),
    "branches": (0.66, 0.015, 0.015, 0.31, 0.0),
    "coarse_roots": (0.66, 0.015, 0.015, 0.31, 0.0),
    "stems": (0.69, 0.005, 0.005, 0.30, 0.0),
}
"""Shares of Yasso07's pools in fresh litter (Ma 2016, Table B3)."""

TURNOVER = {
    "foliage": (0.79, 0.245),
    "fine_roots": (1.0, 0.868),
    "branches": (0.0135, 0.02),
    "coarse_roots": (0.0135, 0.0184),
    "bark": (0.0029, 0.0052),
    "wood": (0.0, 0.0),
}
"""The share shed in a year by broadleaves and by pines (Liski et al. 2006; foliage from Lehtonen)."""

# Table A6: the mildest severity that kills, in each size class from the edges below (cm).
_FIRE_SIZE_EDGES = (17, 42, 57, 72)
_LETHAL_SEVERITY = {
    "FG": (1, 1, 1, 1, 2),
    "OA": (1, 1, 2, 2, 3),
    "SD": (1, 2, 3, 3, 4),
    **dict.fromkeys(("QQ", "QL", "JD"), (2, 3, 4, 4, 5)),
    "GS": (3, 4, 5, 5, 5),
}
# The probability of severities 1 to 5 under regimes S1 and S2 (section 4.2.2).
_SEVERITIES = ((0.40, 0.25, 0.20, 0.10, 0.05), (0.30, 0.25, 0.20, 0.15, 0.10))


def fire_lethality(diameters: Sequence[float], likes: Sequence[str]) -> Float[np.ndarray, "row 2 guild"]:
    """The probability that a fire kills a tree, under S1 and S2."""
    at_least = np.cumsum(np.array(_SEVERITIES)[:, ::-1], axis=1)[:, ::-1]
    sizes = np.searchsorted(_FIRE_SIZE_EDGES, diameters, side="right")
    mildest = np.array([_LETHAL_SEVERITY[like] for like in likes]).T[sizes]
    return at_least[:, mildest - 1].transpose(1, 0, 2)
