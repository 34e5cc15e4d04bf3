"""Biomass outside the eastern United States, against the equations worked out by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jfm
from jfm.io.inventory.taxonomy import wood_density

TREES = pd.DataFrame(
    {
        "species": ["Fagus sylvatica", "Picea abies", "Toona ciliata"],
        "dbh_cm": [42.0, 32.0, 22.0],
        "trees_per_ha": 80.0,
    }
)
DBH, HEIGHTS = TREES["dbh_cm"].to_numpy(), np.array([30.0, 26.0, 15.0])
DENSITY = np.array([wood_density(name) for name in TREES["species"]])


def run(biomass, trees=TREES, metrics="carbon_aboveground", **settings):
    """Tonnes above ground at the start, and the warnings."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        carbon = jfm.Carbon(biomass=biomass)
        forecast = jfm.project(
            trees, years=1, members=2, noise=False, metrics=metrics, carbon=carbon, **settings
        )
    return 2 * forecast.table()["mean"].iloc[0], " ".join(str(each.message) for each in told)


def tonnes(kilograms):
    return pytest.approx(80 * np.sum(kilograms) / 1000, rel=0.01)


def test_chave_with_heights():
    found, _ = run("chave", TREES.assign(height_m=HEIGHTS))
    assert found == tonnes(0.0673 * (DENSITY * DBH**2 * HEIGHTS) ** 0.976)


@pytest.mark.parametrize(("name", "stress"), [("chave", 0), ("chave:0.6", 0.6)])
def test_chave_without_heights(name, stress):
    found, told = run(name)
    size = np.log(DBH)
    assert found == tonnes(
        np.exp(-2.024 - 0.896 * stress + 0.92 * np.log(DENSITY) + 2.795 * size - 0.0461 * size**2)
    )
    assert ("No tree has a height" in told) == (name == "chave")


def test_forrester_by_species_or_else_for_all_broadleaves():
    found, told = run("forrester")
    assert found == tonnes(np.exp([-1.6594, -1.8865, -1.9958]) * DBH ** np.array([2.3589, 2.3034, 2.3625]))
    assert "give --biomass" not in told


def test_the_narrowest_row_of_ones_own_table_counts(tmp_path):
    (file := tmp_path / "own.csv").write_text(
        "species,a,b\nall,-2,2.4\nFagus sylvatica,-1.5,2.2\nconifers,-2.5,2.5\n"
    )
    assert run(file)[0] == tonnes(np.exp([-1.5, -2.5, -2]) * DBH ** np.array([2.2, 2.5, 2.4]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species,a,b\nFagus sylvatica,-1.5,2.2", "no equation for Toona ciliata, Norway spruce"),
        ("species,a,b\nall,0.12,2.4", r"no likely mass.*exp\(a \+ b ln D\)"),
        ("species,a,b,c\nall,-2,2.4,0.5", "column c is not read"),
        ("species,a,b\nall,-2,2.4\nall,-2,2.3", "has an equation already"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (file := tmp_path / "own.csv").write_text(text)
    with pytest.raises(jfm.InputError, match=message):
        run(file)


def test_eastern_tables_are_named_elsewhere_and_only_there():
    told = run("jenkins", metrics=["npv", "biomass"], fire="guyette")[1]
    assert all(word in told for word in ("not in the eastern", "volume", "biomass", "prices", "fire regimes"))
    at_home = TREES.assign(species="white oak")
    assert "not in the eastern" not in run("jenkins", at_home)[1]
    assert "not in the eastern" in run("jenkins", at_home.assign(latitude=48.0, longitude=8.0))[1]
