"""How a model is run. Models of format 1 keep the conventions of release 0.1, and so their numbers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Conventions:
    """limit_slack_cm: a smallest diameter this close under a row, such as 12.5 cm, counts from that row.
    cut_off_tallies: whether a visit that was tallied from above its stated limit gets estimated saplings.
    dated: whether a run starts in the inventory's own year.
    climate_share: how much of a change in climate is effective, or None if that is uncertain.
    account_errors: whether volumes, biomass and prices are uncertain.
    by_species: whether a stand's species and heights set its volume and biomass.
    nested_effects: whether plots share random effects that last, so that a plot's history tells of its own.
    """

    limit_slack_cm: float = 0.5
    cut_off_tallies: bool = True
    dated: bool = True
    climate_share: float | None = None
    account_errors: bool = True
    by_species: bool = True
    nested_effects: bool = True


FORMAT_1 = Conventions(0.0, False, False, 1.0, False, False, False)
