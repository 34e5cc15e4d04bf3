"""The real inventories that the default model is fitted on."""

import jfm

# Illinois, Indiana, Kentucky, Missouri, Ohio, Tennessee and West Virginia.
CENTRAL_HARDWOOD_STATES = (17, 18, 21, 29, 39, 47, 54)


def real_plots(data):
    """All three inventories as one, and the plot ids of each region."""
    parts = {
        "east": jfm.read_inventory(data / "inventory" / "east"),
        "minnesota": jfm.read_inventory(data / "inventory" / "minnesota"),
        "rhode island": jfm.read_inventory(data / "fia_ri", site_climate=data / "county_climate.csv"),
    }
    ids = {name: list(part.plots.index) for name, part in parts.items()}
    east = parts["east"].plots
    ids["central hardwoods"] = list(
        east.index[east["state_fips"].astype(float).isin(CENTRAL_HARDWOOD_STATES)]
    )
    return jfm.read_inventory(list(parts.values())), ids
