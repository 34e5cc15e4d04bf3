"""What each stand's species make of the volume, biomass and price of its guilds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jfm.errors import InputError, warn
from jfm.forest.allometry import Allometry, allometry
from jfm.forest.carbon import species_ratios, woody_biomass
from jfm.forest.economics import Economics
from jfm.forest.model import Model
from jfm.forest.tables import PRICES
from jfm.forest.timber.equations import shipped, traits
from jfm.forest.timber.mix import ByEntry, Mix
from jfm.forest.timber.names import common_names
from jfm.forest.timber.prices import SHIPPED, ByKind, PriceList, price_list
from jfm.forest.timber.products import Assortment, ByCell, assortment, green_weight
from jfm.io.options import ReadOptions
from jfm.io.tables.table import listing
from jfm.models.forest.money import Market
from jfm.models.forest.timber import MIX_YEARS, Products, Wood
from jfm.models.forest.volume import MERCHANTABLE_CM, tree_volume

_tree_volume = jax.jit(tree_volume)
# The shares of a stand's volume from which the paper's prices are far off: of black walnut, and of boxelder,
# hornbeam, dogwood, hophornbeam, poplars, aspens and willows.
_WALNUT, _WALNUT_SHARE = ("602",), 0.1
_CHEAP, _CHEAP_SHARE = ("313", "391", "491", "701", *map(str, (*range(740, 750), *range(920, 930)))), 0.5


class Species(NamedTuple):
    """By entry of a mix, factors on its guild's volume and biomass. By distinct species, a further factor on
    biomass at each size, and $/m³.
    """

    volume: ByEntry
    biomass: ByEntry
    biomass_by_size: ByKind
    prices: ByKind


@dataclass(frozen=True, eq=False)
class Valuation:
    """volumes: m³ in one tree, by the model's own equation."""

    model: Model
    volumes: ByCell
    cut: Assortment
    prices: PriceList
    log_rule: str
    biomass: Allometry

    @staticmethod
    def of(
        model: Model, economics: Economics, log_rule: str, biomass: str, options: ReadOptions | None
    ) -> "Valuation":
        spec = model.spec
        height, onset, reach = (model.volume[name].to_numpy() for name in ("height", "onset", "reach"))
        dbh = np.array(spec.grid.diameters)[:, None]
        with jax.enable_x64(False):
            volumes = np.asarray(_tree_volume(dbh, height[None, spec.guild_groups], onset, reach), float)
        limits = (economics.sawtimber_dbh, economics.sawtimber_top, economics.pulpwood_dbh)
        cut = assortment(spec, volumes, *limits)
        prices = price_list(economics.prices, spec, log_rule, cut, options)
        return Valuation(model, volumes, cut, prices, log_rule, allometry(biomass, spec, options))

    @property
    def products(self) -> Products:
        return Products(self.cut.board_feet[self.log_rule], self.cut.pulpwood)

    def _kinds(self, names: np.ndarray, guilds: np.ndarray) -> pd.DataFrame:
        return traits(names, np.array(self.model.spec.guild_likes, object)[guilds]).assign(guild=guilds)

    def _guild_prices(self) -> ByCell:
        guilds = np.array(self.model.spec.guilds, object)
        return self.prices.per_m3(self.cut, self._kinds(guilds, np.arange(len(guilds))))

    def market(self, economics: Economics) -> Market:
        """With the prices of trees that are known by their guild alone."""
        amounts = {name: np.array(float(value)) for name, value in economics.amounts().items()}
        return Market(self._guild_prices(), **amounts)

    def species(self, mix: Mix, own_volume: bool) -> Species:
        """The factors of each entry of `mix`. A volume equation that was fitted without heights has none."""
        place, names, guilds = mix.kinds
        kinds, equations, ones = self._kinds(names, guilds), shipped(), np.ones(len(place))
        entries, by_species = kinds.iloc[place], self.model.conventions.by_species
        adjusted = by_species and own_volume and "local" not in self.model.volume
        by_size = np.ones((len(mix.dbh), len(names)))
        if self.biomass.kilograms or (by_species and self.biomass.name == "jenkins"):
            by_size = species_ratios(self.model.spec, self.biomass, kinds)
        if (lacking := np.isnan(by_size).any(0) & (np.bincount(place, mix.stems.sum(0)) > 0)).any():
            raise InputError(
                f"{self.biomass.name} has no equation for {listing(common_names(names[lacking]))}. A row for "
                "the species all covers every species that is not named."
            )
        factor = np.exp(self.biomass.by_height * mix.height)
        return Species(
            equations.volume_factor(entries, mix.height) if adjusted else ones,
            equations.biomass_factor(entries, mix.height) if self.biomass.name == "fia" else factor,
            np.nan_to_num(by_size, nan=1.0),
            self.prices.per_m3(self.cut, kinds),
        )

    def wood(self, mix: Mix, species: Species, last_year: int, by_kind: bool = False) -> Wood:
        """Factors are those that give the inventory's own trees their totals.

        A tracked species has its own prices. Unless `by_kind` it has its guild's factors, so that tracking it
        changes no total.
        """
        parents = range(len(self.model.spec.guilds)) if by_kind else self.model.spec.parents
        pools = np.equal.outer(parents, parents)
        place, names, guilds = mix.kinds
        stock = (mix.stems * (self.volumes[:, mix.guild] + 1e-6)).sum(0)
        mass = mix.stems * woody_biomass(self.model.spec, self.biomass)[:, mix.guild]
        # Saplings count with the ratio that they will have as poles.
        poles = np.maximum(np.arange(len(mix.dbh)), np.searchsorted(mix.dbh, MERCHANTABLE_CM - 1e-6))
        ratios = species.biomass_by_size[np.minimum(poles, len(poles) - 1)][:, place]
        by_size = ((mass + 1e-9) * ratios).sum(0) / (mass + 1e-9).sum(0)
        prices = None
        if not np.allclose(species.prices, self._guild_prices()[:, guilds], rtol=1e-9):
            knots = MIX_YEARS[: np.searchsorted(MIX_YEARS, last_year) + 1]
            each = species.prices[:, place]
            prices = np.stack([mix.by_guild(mix.shares(year, species.volume) * each) for year in knots])
        return Wood(
            mix.mean(species.volume, stock, pools),
            mix.mean(species.biomass * by_size, mass.sum(0), pools),
            mix.mean(green_weight(self._kinds(names, guilds))[place], stock, pools),
            prices,
        )

    def warn_of_prices(self, mix: Mix, plots: list[str]) -> None:
        place, names, guilds = mix.kinds
        stock = (mix.stems * self.volumes[:, mix.guild]).sum(0)
        if self.prices.name in PRICES:
            self._warn_of_paper(mix, stock, plots)
        present = np.bincount(place, mix.stems.sum(0), len(names)) > 0
        by_product = self.prices.by_product(self.cut, self._kinds(names, guilds))
        for product, shares in (("sawtimber", self.cut.sawlogs), ("pulpwood", self.cut.pulpwood)):
            if product not in by_product or not (made := (shares[:, guilds] > 0) & present).any():
                continue
            unpriced = np.isnan(by_product[product]) & made
            if (unpriced == made).all():
                warn(f"{self.prices.name} has no price for {product}, so it is worth nothing.")
            elif unpriced.any():
                order = np.argsort(-np.bincount(place, stock, len(names)), kind="stable")
                order = order[unpriced.any(0)[order]]
                sizes = " of some sizes" * bool((unpriced != made)[:, order].any())
                warn(
                    f"{self.prices.name} has no price for {product}{sizes} of "
                    f"{listing(common_names(names[order]))}, so it is worth nothing. A row for the species "
                    "all prices every species that is not named."
                )

    def _warn_of_paper(self, mix: Mix, stock: Float[np.ndarray, " entry"], plots: list[str]) -> None:
        whole = np.bincount(mix.stand, stock) + 1e-9
        faults = (
            (
                _WALNUT,
                _WALNUT_SHARE,
                "black walnut",
                "price it as hickory, which fetches about a tenth as much",
            ),
            (
                _CHEAP,
                _CHEAP_SHARE,
                "aspen, willow, dogwood or the like",
                "put these above hickory and walnut",
            ),
        )
        for codes, least, what, fault in faults:
            if (
                rich := np.bincount(mix.stand, stock * pd.Index(mix.species).isin(codes)) / whole >= least
            ).any():
                warn(
                    f"{least:.0%} or more of the volume of {listing(np.array(plots)[rich], 3)} is {what}. "
                    f"The paper's prices {fault}. For money, give --prices {SHIPPED[0]} or your own list."
                )
