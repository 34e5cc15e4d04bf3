"""A fitted forest model, and its file."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jfm.cache import once
from jfm.errors import InputError
from jfm.forest.predictors import CLIMATIC
from jfm.forest.spatial_smooth import nowhere
from jfm.forest.spec import DATA, Spec
from jfm.io.store import read_store, write_store

# Format 2 adds to the specification and the posterior. What a model of format 1 lacks is simply not run.
FORMAT = 2
_TABLES = ("species", "ranges", "stand", "locality")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A forest model with its posterior draws. `jfm.fit` and `jfm.load_model` make one.

    posterior: by chain and draw: each equation's coefficients by guild (the dimension `group`) and term, on
        scaled predictors; the Tobit σ; the variation between plots and spells; and regrowth.
    volume: the coefficients of the volume equation.
    species: how each species grows and dies against its guild, as logarithms of ratios.
    ranges: the low, mean and high value of each site predictor in the fitted plots.
    stand: the fitted plots' mean stand table.
    info: the data's summary and hashes, the sampler, its diagnostics and any warnings.
    sample_stats: which draws diverged.
    locality: the bumps of the surface of local growth, by latitude and longitude.
    """

    spec: Spec
    posterior: xr.Dataset
    volume: xr.Dataset
    species: pd.DataFrame
    ranges: pd.DataFrame
    stand: pd.DataFrame
    info: dict[str, Any]
    sample_stats: xr.Dataset
    locality: pd.DataFrame = field(default_factory=nowhere)

    def __repr__(self) -> str:
        draws = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return f"<jfm.Model of {len(self.spec.groups)} groups: {draws} draws, {self.info['data']}>"

    @property
    def has_levels(self) -> bool:
        """Whether it knows how variation is shared and fades. Models of format 1 do not."""
        return "growth_memory" in self.posterior

    def mean(self, name: str) -> np.ndarray:
        """One parameter's posterior mean."""
        return self.posterior[name].to_numpy().mean((0, 1), dtype=float)

    @property
    def hash(self) -> str:
        """A SHA-256 of the coefficients, by which results say which model made them."""
        return hashlib.sha256(
            b"".join(self.posterior[name].to_numpy().tobytes() for name in self.spec.equations)
        ).hexdigest()

    def summary(self) -> pd.DataFrame:
        """The posterior mean, SD and 90% interval of every parameter, a row each."""
        rows = []
        for name, draws in self.posterior.items():
            flat = draws.to_numpy().reshape(-1, *draws.shape[2:])
            for index in np.ndindex(flat.shape[1:]):
                if name in self.spec.equations and not self.spec.applies(str(name))[index]:
                    continue
                labels = [str(draws[dim].values[at]) for dim, at in zip(draws.dims[2:], index, strict=True)]
                values = flat[(slice(None), *index)].astype(float)
                label = f"{name}[{', '.join(labels)}]" if labels else name
                rows.append((label, values.mean(), values.std(), *np.quantile(values, [0.05, 0.95])))
        return pd.DataFrame(rows, columns=["parameter", "mean", "sd", "q05", "q95"]).set_index("parameter")

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file, which ArviZ can open too."""
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats, "volume": self.volume}
        tables = {name: getattr(self, name).to_dict("split") for name in _TABLES}
        meta = {"spec": self.spec.as_dict(), "info": self.info, **tables}
        write_store(groups, path, kind="model", version=FORMAT, meta=meta)


def read_model(path: str | Path) -> Model:
    stored = read_store(path, kind="model", version=FORMAT)
    tables = {name: pd.DataFrame(**stored.meta[name]) for name in _TABLES if name in stored.meta}
    tables["ranges"] = tables["ranges"].astype(float)
    groups = {name: stored.groups[name] for name in ("posterior", "sample_stats", "volume")}
    return Model(Spec(**stored.meta["spec"]), info=stored.meta["info"], **groups, **tables)


@once
def default_model() -> Model:
    return read_model(DATA / "default_model.nc")


def climate_zeroed(model: Model) -> Model:
    """The model as a refit without climate terms would give it, with zeros in their places.

    The posterior is close to normal, so that is the posterior given that those coefficients are zero.
    """
    posterior = model.posterior.copy()
    for equation in model.spec.equations:
        climatic = np.array([bool(set(term) & set(CLIMATIC)) for term in model.spec.terms(equation)])
        draws = posterior[equation].to_numpy().astype(float)
        flat = draws.reshape(-1, draws[0, 0].size)
        given = flat[:, (model.spec.applies(equation) & climatic).ravel()]
        if len(flat) > 5 * given.shape[1] > 0:
            flat = flat - given @ np.linalg.lstsq(given - given.mean(0), flat - flat.mean(0))[0]
        posterior[equation] = posterior[equation].copy(data=flat.reshape(draws.shape) * ~climatic)
    return replace(model, posterior=posterior)


def require_usable(model: Model, audit: bool) -> None:
    if model.info.get("audit_only") and not audit:
        raise InputError(
            "ma2016 holds the coefficients as printed, and they give impossible forests (see `jfm check "
            "ma2016`). Use the default model, or add --audit (audit=True) to run it all the same."
        )
