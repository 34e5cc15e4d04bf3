"""How much faster trees grow in one place than its climate, stand and species explain.

Soils and land use make that a smooth surface. It is a sum of bumps on whole degrees, and so fades to nothing
about two degrees from the last fitted plot.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

ByPlot = Float[np.ndarray, " plot"]
Near = Float[np.ndarray, "plot bump"]

LOCATION = ["latitude", "longitude"]
# The SD of a bump, in degrees.
_WIDTH = 0.7
_AROUND = np.stack(np.meshgrid(range(-2, 3), range(-2, 3)), -1).reshape(-1, 2)


def nowhere() -> pd.DataFrame:
    return pd.DataFrame(columns=[*LOCATION, "height"], dtype=float)


def bumps_of(plots: pd.DataFrame) -> tuple[Near, Integer[np.ndarray, "plot bump"], pd.MultiIndex]:
    """Each plot's height on the bumps near it, their numbers, and where those are.

    A plot without a location has no height on any.
    """
    points = plots.reindex(columns=LOCATION).to_numpy(float)
    located = np.isfinite(points).all(1)
    centres = points[located].round()[:, None] + _AROUND
    heights, numbers = np.zeros((len(plots), len(_AROUND))), np.zeros((len(plots), len(_AROUND)), int)
    heights[located] = np.exp(-((centres - points[located, None]) ** 2).sum(-1) / (2 * _WIDTH**2))
    codes, known = pd.factorize((centres[..., 0] + 1j * centres[..., 1]).ravel(), sort=True)
    numbers[located] = codes.reshape(-1, len(_AROUND))
    places = pd.MultiIndex.from_arrays([known.real, known.imag], names=LOCATION)
    return heights / (np.sqrt(np.pi) * _WIDTH), numbers, places


def smooth_at(plots: pd.DataFrame, surface: pd.DataFrame | None) -> ByPlot:
    heights, numbers, places = bumps_of(plots)
    if surface is None or surface.empty or places.empty:
        return np.zeros(len(plots))
    tops = surface.set_index(LOCATION)["height"].reindex(places, fill_value=0.0).to_numpy()
    return (heights * tops[numbers]).sum(1)
