"""Species groups for a forest that the default ones do not fit, by abundance, growth, death and stature."""

import numpy as np
import pandas as pd

from jfm.forest.observations.screening import screen
from jfm.io.inventory.read import Inventory
from jfm.io.inventory.records import basal_areas
from jfm.io.inventory.species import PAPER_GROUPS, genus_of, latin, paper_group

# A species with this share of the basal area is a group, and a mixed group with over the second is split.
_OWN_SHARE, _SPLIT_SHARE = 0.08, 0.3
_MOST_OWN, _FEWEST_RECORDS = 5, 200
# Fewer trees may all be young, so their species goes with a tall group, whose rates hold at every size.
_FEWEST_TREES = 10
# What a species must show to count as much as its genus: cm of growth, deaths, and tree records.
_EVIDENCE = {"growth": 10.0, "death": 5.0, "stature": 10.0}
# Species that grow fast also die young. To split by each apart would sort them by the chance in their net
# change, and a forecast would take that for a trend.
_WORDS = {"stature": ("small", "tall"), "pace": ("slow", "fast")}


def _shrunk(seen: pd.Series, due: pd.Series, evidence: float) -> pd.Series:
    """The logarithm of each species' ratio, drawn towards its genus's, as that is towards 1."""
    genus = seen.index.map(genus_of)
    of_genus = (seen.groupby(genus).transform("sum") + evidence) / (
        due.groupby(genus).transform("sum") + evidence
    )
    return np.log(((seen + evidence * of_genus) / (due + evidence)).clip(lower=0.05))


def species_traits(inventory: Inventory) -> pd.DataFrame:
    """By species, most abundant first: its share of basal area, its records, and the sums behind its rates.

    growth, death, stature: as logarithms of ratios to all trees, those of the same size for the first two.
    pace: the mean of those two.
    """
    live, pairs = inventory.trees[inventory.trees["status"] == "live"], screen(inventory).trees
    live = live[~live["species"].isin(PAPER_GROUPS)]
    area = basal_areas(live).groupby(live["species"]).sum().sort_values(ascending=False, kind="stable")
    sizes = live["dbh_cm"].groupby(live["species"])
    table = pd.DataFrame({"share": area / area.sum(), "records": sizes.size()}).loc[area.index]
    table["largest_cm"] = sizes.quantile(0.95)
    tallness = table["largest_cm"] / live["dbh_cm"].quantile(0.95)
    table["stature"] = _shrunk(tallness * table["records"], table["records"], _EVIDENCE["stature"])
    standing = live.groupby(["species", "plot", "year"]).size().groupby(["species", "plot"]).max()
    rare = standing.groupby("species").sum()[table.index] < _FEWEST_TREES
    table["stature"] = table["stature"].mask(rare, table["stature"].max())

    pairs = pairs.assign(years=pairs["year_end"] - pairs["year_start"], size=np.log2(pairs["dbh_start"]) // 1)
    for name, rows, amount in (
        ("growth", pairs[pairs["growth_ok"]], pairs["dbh_end"] - pairs["dbh_start"]),
        ("death", pairs[pairs["fate"].isin(("survivor", "death"))], 1.0 * (pairs["fate"] == "death")),
    ):
        rows = rows.assign(seen=amount)
        usual = rows.groupby("size")[["seen", "years"]].transform("sum")
        rows["due"] = rows["years"] * usual["seen"].clip(lower=0) / usual["years"]
        sums = rows.groupby("species")[["seen", "due", "years"]].sum().reindex(table.index, fill_value=0)
        table[name] = _shrunk(sums["seen"], sums["due"], _EVIDENCE[name])
        table[f"{name}_sum"], table[f"{name}_years"] = sums["seen"], sums["years"]
    return table.assign(pace=(table["growth"] + table["death"]) / 2)


def _split(name: str, species: pd.DataFrame, traits: set[str]) -> dict[str, list[str]]:
    """Halve a large group's basal area, again and again, by the trait in which its species differ most."""
    if species["share"].sum() > _SPLIT_SHARE and traits:
        weights = species["share"] / species["share"].sum()
        trait = max(sorted(traits), key=lambda x: weights @ (species[x] - weights @ species[x]) ** 2)
        order = species[trait].sort_values(kind="stable").index
        low = (weights[order].cumsum() - weights[order] / 2 <= 0.5)[species.index]
        if min(species["records"][low].sum(), species["records"][~low].sum()) >= _FEWEST_RECORDS:
            first, second = (
                _split(f"{word}-{name.removeprefix('other-')}", species[half], traits - {trait})
                for word, half in zip(_WORDS[trait], (low, ~low), strict=True)
            )
            return first | second
    return {name: list(species.index)}


def species_groups(traits: pd.DataFrame) -> dict[str, list[str]]:
    """Each group's species, most abundant first. The paper's groups among them catch any species not seen."""
    main = traits[(traits["share"] >= _OWN_SHARE) & (traits["records"] >= _FEWEST_RECORDS)][:_MOST_OWN]
    main = main[[genus_of(code) not in ("", "Tree") for code in main.index]]
    groups = {"-".join(latin(code).replace(".", "").split()[:2]): [code] for code in main.index}
    rest = traits.drop([members[0] for members in groups.values()])
    for name, likes in (("conifers", ["GS"]), ("hardwoods", [x for x in PAPER_GROUPS if x != "GS"])):
        own = rest[np.isin(paper_group(rest.index), likes)]
        kin = [x for x, members in groups.items() if paper_group(members[:1])[0] in likes]
        if own["records"].sum() < _FEWEST_RECORDS / 4 and kin:
            groups[kin[-1]] += [*own.index, *likes]
            continue
        parts = _split(f"other-{name}", own, set(_WORDS))
        # A species not yet seen may be of any size, and only a tall group's rates hold at every size.
        parts[max(parts, key=lambda x: ("small" not in x, len(parts[x])))] += likes[::-1]
        groups |= parts
    return groups


def described(groups: dict[str, list[str]], traits: pd.DataFrame) -> pd.DataFrame:
    """What sets the groups apart. `largest_cm` is a usual size of their species' largest trees."""
    rows = []
    for name, members in groups.items():
        own = traits.loc[[code for code in members if code in traits.index]]
        sums = own.sum()
        rows.append(
            {
                "group": name,
                "species": len(own),
                "basal_area_pct": 100 * sums["share"],
                "growth_cm": sums["growth_sum"] / (sums["growth_years"] or np.nan),
                "deaths_pct": 100 * sums["death_sum"] / (sums["death_years"] or np.nan),
                "largest_cm": own["share"] @ own["largest_cm"] / (sums["share"] or np.nan),
                "main_species": ", ".join(map(latin, own.index[:2])),
            }
        )
    return pd.DataFrame(rows)
