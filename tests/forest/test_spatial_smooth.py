"""The surface of local growth, on SIMULATED departures and plots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain_plots as plain
import pytest
from plain_forest import PLOTS, TREES

import jfm
from jfm.forest.spatial_smooth import smooth_at
from jfm.inference.spatial_smooth import fit_smooth


def scattered(count, seed):
    rng = np.random.default_rng(seed)
    plots = pd.DataFrame({"latitude": rng.uniform(36, 42, count), "longitude": rng.uniform(-90, -80, count)})
    return plots, 0.12 * np.sin(plots["latitude"]).to_numpy() * np.cos(plots["longitude"] / 2).to_numpy()


def test_a_surface_is_found_through_noise_and_fades_beyond_the_plots():
    plots, true = scattered(8000, 0)
    noisy = true + np.random.default_rng(1).normal(0, 0.3, len(true))
    surface = fit_smooth(plots, noisy, np.full(len(true), 0.09))
    others, expected = scattered(500, 2)
    assert np.std(smooth_at(others, surface) - expected) < 0.5 * expected.std()
    away = pd.DataFrame({"latitude": [48.0, np.nan, 39.0], "longitude": [-85.0, np.nan, np.nan]})
    assert not smooth_at(away, surface).any()


def test_plots_without_a_location_give_no_surface():
    assert fit_smooth(pd.DataFrame(index=range(5)), np.ones(5), np.ones(5)).empty


def test_the_surface_is_stored_and_moves_only_the_stands_on_it(tmp_path):
    richer = pd.DataFrame({"latitude": [38.0], "longitude": [-85.0], "height": [0.4]})
    replace(jfm.load_model(), locality=richer).save(tmp_path / "model.nc")
    plots = PLOTS.assign(latitude=[38.0, 44.0], longitude=-85.0)
    with_it, without = (
        jfm.project(TREES, plots, model=model, metrics="basal_area", years=10, members=8)
        .stands["basal_area"]
        .sel(year=10, statistic="mean")
        for model in (tmp_path / "model.nc", replace(jfm.load_model(), locality=richer[:0]))
    )
    gain = (with_it - without).squeeze()
    assert gain.sel(plot="ridge") > 0.5 and gain.sel(plot="cove") == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jfm.errors.JfmWarning")
def test_a_fit_finds_where_trees_grow_faster():
    trees, plots = plain.research_plots(120, 0.05)
    plots = plots.assign(latitude=40.0, longitude=np.resize([-88.0, -80.0], len(plots)))
    start, west = trees.groupby(["plot", "tree"])["dbh_cm"].transform("first"), plots["plot"][::2]
    faster = start + np.where(trees["plot"].isin(west), 1.3, 1) * (trees["dbh_cm"] - start)
    model = jfm.fit(trees.assign(dbh_cm=faster), plots, approximate=True, draws=100)
    assert -np.diff(smooth_at(plots[:2], model.locality)).item() == pytest.approx(np.log(1.3), abs=0.09)
