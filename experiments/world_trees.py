"""Reduce the Global Wood Density Database to jfm's list of the world's trees: a row for each genus.

Copy world_trees.csv.gz to jfm/data to ship it.
"""

import gzip

import pandas as pd
from _setup import arguments

CREDIT = (
    "# Wood densities in g/cm³, rounded, from the Global Wood Density Database 2 (Fischer et al. 2026,\n"
    "# doi:10.5281/zenodo.18262736, CC BY 4.0), as estimated for the R package BIOMASS.\n"
)

args = arguments(__doc__)
table = pd.read_csv(args.data / "world" / "wood_density.csv.gz").round(2)
species = table[table["level"] == "species"]
entries = species["species"].str.split(n=1).str[1] + ":" + species["density_g_cm3"].astype(str)
genera = table[table["level"] == "genus"].drop_duplicates("genus").set_index("genus").sort_index()
genera = genera[["family", "density_g_cm3"]].assign(species=entries.groupby(species["genus"]).agg("|".join))
(args.out / "world_trees.csv.gz").write_bytes(gzip.compress((CREDIT + genera.to_csv()).encode(), mtime=0))
print(f"{len(genera):,} genera and {len(entries):,} species.")
