"""A map of stands as jfm keeps it, which needs no GIS library to store, draw or burn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jfm.io.store import frame_dataset

_FRAMES = ("polygons", "edges", "plots")


@dataclass(frozen=True, eq=False, repr=False)
class StandMap:
    """polygons: name, area_ha, longitude, latitude, x and y (m from the map's middle), water, and geometry as
        GeoJSON in WGS 84.
    edges: the places `first` and `second` of polygons that lie near, their `gap` (m), and if they `touch`.
    plots: each `plot` that has a polygon, and the place of that `polygon`.
    """

    polygons: pd.DataFrame
    edges: pd.DataFrame
    plots: pd.DataFrame

    def places(self, plots: object) -> Integer[np.ndarray, " plot"]:
        """Each plot's polygon, or -1."""
        return self.plots.set_index("plot")["polygon"].reindex(plots, fill_value=-1).to_numpy(int)  # type: ignore[arg-type]

    def neighbours(self, plots: object) -> Integer[np.ndarray, "pair 2"]:
        """The places among `plots` of those whose polygons touch, each pair once."""
        own = pd.DataFrame({"polygon": self.places(plots)}).reset_index()
        pairs = self.edges[self.edges["touch"]].merge(own, left_on="first", right_on="polygon")
        return pairs.merge(own, left_on="second", right_on="polygon")[["index_x", "index_y"]].to_numpy(int)

    def as_dataset(self, plots: Sequence[str], weights: ArrayLike) -> xr.Dataset:
        """As a result of these plots stores it, with their shares of the area."""
        # Text of fixed width would give every outline the room of the longest.
        parts = [frame_dataset(getattr(self, x).drop(columns="geometry", errors="ignore")) for x in _FRAMES]
        named = [
            x.rename({"row": y, **{z: f"{y}_{z}" for z in x}}) for x, y in zip(parts, _FRAMES, strict=True)
        ]
        outlines = np.frombuffer("\n".join(self.polygons["geometry"]).encode(), np.uint8)
        stored = xr.merge(named).assign(outlines=("byte", outlines), weight=("plot", weights))
        return stored.assign_coords(plot=list(plots))

    @staticmethod
    def from_dataset(stored: xr.Dataset) -> "StandMap":
        polygons, edges, plots = (
            pd.DataFrame(
                {str(x)[len(name) + 1 :]: y.to_numpy() for x, y in stored.items() if y.dims == (name,)}
            )
            for name in _FRAMES
        )
        outlines = stored["outlines"].to_numpy().tobytes().decode().split("\n")
        return StandMap(polygons.assign(geometry=outlines), edges.astype({"touch": bool}), plots)
