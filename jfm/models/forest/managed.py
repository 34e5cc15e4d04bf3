"""A managed forest: rates, processes and fire, then the cut, then the accounts of money and carbon."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from jfm.models.arrays import Array
from jfm.models.forest.accounts import Accounts, State, with_losses
from jfm.models.forest.causes import Processed, Valid, processed, within
from jfm.models.forest.dynamics import Change, Drivers
from jfm.models.forest.harvest import Cuts
from jfm.models.forest.money import Salvage
from jfm.models.forest.processes import Cut, StandInfo, carried, like, started, tracks_of
from jfm.models.forest.rates import RATES, Fitted, Linear, parts_of
from jfm.models.forest.sprouting import Regrowth, Traits, Young, burnt_back, planted_among
from jfm.models.forest.stand import ByMember, Trees, stand_sum
from jfm.models.forest.yields import CHANGES
from jfm.models.fusion import materialize

BACKGROUND, FIRE = "background", "fire"


def _both(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


class Forest(Accounts):
    """The whole model, for a batch of members. Its leaves are the parameters.

    growth, mortality, recruitment: each a `Rate`.
    harvest: the built-in `Cuts`, or a `Harvest`; or, where scenarios differ, several of them by name.
    processes: each `Process` by name. metrics: functions of the forest and its state, by name.
    stands: the `StandInfo`. measure(state): every built-in metric.
    applies: where there are several harvests, 1 for the members of each.
    underburn: the share of trees that the burn of a `Cut` kills. salvage: see `Salvage`.
    """

    harvest: Any
    processes: dict[str, Any]
    metrics: dict[str, Callable[["Forest", State], Array]]
    regrowth: tuple[Regrowth, Traits] | None
    applies: dict[str, ByMember]
    underburn: Trees | None
    salvage: Salvage | None

    @property
    def causes(self) -> tuple[str, ...]:
        return (BACKGROUND, FIRE, *self.processes)

    @property
    def _events(self) -> list[str]:
        return [name for name, x in self.processes.items() if getattr(x, "event", False)]

    @property
    def _harvests(self) -> dict[str, Any]:
        return self.harvest if isinstance(self.harvest, dict) else {"harvest": self.harvest}

    @property
    def own_harvests(self) -> dict[str, Any]:
        return {name: x for name, x in sorted(self._harvests.items()) if not isinstance(x, Cuts | None)}

    @property
    def parts(self) -> dict[str, Any]:
        """What has a state of its own."""
        return dict(sorted(self.processes.items())) | self.own_harvests

    @property
    def custom(self) -> dict[str, Any]:
        """The rates, processes and harvests that a user wrote, in the order in which a year calls them."""
        rates = {name: getattr(self, name) for name in RATES if not isinstance(getattr(self, name), Linear)}
        return rates | self.parts

    @property
    def by_member(self) -> list[Any]:
        """The arrays that end in the axis of members."""
        rates = [x for name in (*RATES, "ingrowth", "saplings") for x in parts_of(getattr(self, name))]
        linear = [(x.coefficients, x.sd) for x in rates if isinstance(x, Linear) and x.coefficients.ndim > 2]
        timber, stands = self.timber, self.stands
        return jax.tree.leaves(
            [
                (linear, [x.by_member for x in rates if isinstance(x, Fitted)]),
                (self.site, self.normals, self.scorch, self.unlisted, self.absent, self.measured),
                (stands.columns, stands.draw_number, stands.key, timber.productivity, timber.wood),
                (
                    timber.errors,
                    self.carbon and (self.carbon.factor, self.carbon.richness),
                    self.regrowth and self.regrowth[0],
                ),
                (self.applies, self.underburn),
            ]
        )

    @property
    def for_binding(self) -> StandInfo:
        return replace(self.stands, measured=self.measured, timber=self.timber)

    def bound(self) -> Self:
        """Ready to run: with its site put into the rates, and its stands into the user's parts."""

        def each(parts: dict[str, Any]) -> dict[str, Any]:
            return {name: x.bind(self.for_binding) if hasattr(x, "bind") else x for name, x in parts.items()}

        processes, metrics = each(self.processes), each(self.metrics)
        return replace(self.at_site(), harvest=each(self._harvests), processes=processes, metrics=metrics)

    def completed(self, state: State) -> State:
        """`state`, with a start for each process and harvest that it lacks, and none for any other."""
        members, nothing = state.trees.shape[-1], jnp.zeros_like(state.trees)
        parts = {
            name: started(state.parts[name] if name in state.parts else part.init(state.trees), members)
            for name, part in self.parts.items()
        }
        deaths = {name: state.deaths.get(name, nothing) for name in self.causes}
        fault = jnp.zeros((2, members), jnp.int32) if state.fault is None else state.fault
        return replace(state, deaths=deaths, parts=parts, fault=fault if self.custom else None)

    def regrown(self, young: Young | None, left: Trees, removed: Trees, gaps: Any = None) -> Young | None:
        """`young`, with what follows when `removed` trees are gone and others are `left`."""
        if young is None or self.regrowth is None:
            return None
        regrowth, traits = self.regrowth
        return regrowth.after(self.grid, traits, young, left, removed, gaps)

    def _checked(self, state: State, valid: Valid, year: Drivers, values: Trees) -> tuple[State, Trees]:
        """With the first fault noted, and with NaN for the `values` of a member that has one.

        Compiled code cannot raise an error, and a plausible number would hide the fault.
        """
        if (fault := state.fault) is None or not valid:
            return state, values
        for number, name in enumerate(self.custom, 1):
            if name in valid:
                found = jnp.array([number, year.end], fault.dtype)[:, None]
                fault = jnp.where(((fault[0] == 0) & ~valid[name])[None], found, fault)
        return replace(state, fault=fault), values + materialize(jnp.where(fault[:1] > 0, jnp.nan, 0))[None]

    def _grow(self, state: State, year: Drivers) -> tuple[Change, State]:
        """The year up to its cut."""
        rates, young, arriving = self.rates(state.trees, year, state.ceiling), state.young, None
        valid = {name: within(x) for name, x in zip(RATES, rates, strict=False) if name in self.custom}
        done = processed(self.processes, self.stands.layout, state.parts, state.trees, rates, year)
        state, mortality = self._checked(state, valid | done.valid, year, done.rates.mortality)
        if self.regrowth is not None and young is not None:
            regrowth, traits = self.regrowth
            young, arriving = regrowth.advance(self.grid, traits, young, state.trees, year.length)
        change = self.transition(state.trees, done.rates._replace(mortality=mortality), year.fire, arriving)
        parts = {
            name: carried(own, change, self.stands.layout.of(*tracks_of(self.parts[name])))
            for name, own in (state.parts | done.parts).items()
        }
        state = replace(state, trees=change.after, parts=parts, young=young)
        return change, self._after_deaths(state, change, done, year)

    def _after_deaths(self, state: State, change: Change, done: Processed, year: Drivers) -> State:
        """With the deaths and losses by cause, and the regrowth that follows a fire or an event."""
        killed, young = done.killed(change), state.young
        deaths: dict[str, Trees] = dict.fromkeys(self.causes, jnp.zeros_like(change.before))
        deaths |= {name: done.among_all(x) for name, x in killed.items()}
        deaths[BACKGROUND] = jax.nn.relu(change.before - change.alive - sum(deaths[name] for name in killed))
        lost = {name: self._area_of(x) for name, x in killed.items()}
        dead = self._area_of(change.before) - self._area_of(change.alive)
        lost[BACKGROUND] = jax.nn.relu(dead - sum(lost.values()))
        events = [x for name, x in killed.items() if name in self._events]
        gone = done.among_all(sum(events[1:], events[0])) if events else None
        if year.fire is not None and change.killed is not None:
            deaths[FIRE], gone = change.killed, _both(gone, change.killed)
            young = young and burnt_back(young, year.fire.burns())
        if gone is not None:
            young = self.regrown(young, change.after, materialize(gone))
        return replace(with_losses(state, lost), deaths=deaths, young=young)

    def _ordered(self, harvests: dict, state: State, year: Drivers) -> tuple[Cut | None, dict, Valid]:
        """What these harvests ask for together, their states, and which held."""
        order, parts, valid = None, {}, Valid()
        for name, harvest in harvests.items():
            own, cut = harvest(state.parts[name], state.trees, year)
            shapes = (state.trees, state.trees[0], *[year.length] * 3)
            applies = self.applies.get(name, jnp.ones_like(year.length)) > 0
            masked: list[Any] = [
                None if x is None else jnp.where(jnp.broadcast_to(applies, y.shape), like(y, x), 0)
                for x, y in zip(cut, shapes, strict=True)
            ]
            cut = Cut(*masked)
            cost = None if cut.cost is None else jnp.abs(jnp.asarray(cut.cost))
            amounts = (cut.share, 1), (cut.planted, jnp.inf), (cut.burn, 1), (cut.gaps, 1), (cost, jnp.inf)
            valid[name] = jnp.stack([within(x, most) for x, most in amounts if x is not None]).all(0)
            parts[name] = like(state.parts[name], own)
            order = cut if order is None else Cut(*map(_both, order, cut))
        return order, parts, valid

    def _harvest(self, state: State, year: Drivers, order: Cut | None) -> tuple[Trees, dict]:
        """The stand that the year's cut leaves, and what the cut yields to the accounts."""
        market, listed = self.timber.market, [x for x in self._harvests.values() if isinstance(x, Cuts)]
        cuts = listed[0] if listed and year.cut is not None else None

        def cut(trees: Trees) -> tuple[Trees, dict]:
            basal_area, own = self._area_of(trees), order or Cut()
            felled, planted = trees * own.share, own.planted
            if cuts is not None and year.cut is not None:
                taken = cuts.taken(trees, self._tree_areas, self.timber.per_tree(basal_area), year.cut)
                felled, planted = (
                    taken if order is None else taken + felled,
                    _both(planted, cuts.plants(year.cut)),
                )
            felled = materialize(felled)
            timber = self.timber.totals(felled, basal_area, year.end)
            left = materialize(trees - felled)
            young = self.regrown(state.young, left, felled, own.gaps)
            revenue = timber["value"] - jnp.where(stand_sum(felled) > 0, market.cost_per_entry, 0)
            if young is not None and self.regrowth is not None and planted is not None:
                young = planted_among(young, self.regrowth[1], jnp.asarray(planted))
                revenue -= market.cost_per_seedling * jnp.sum(planted, 0)
            return left, {
                "young": young,
                "volume": timber["volume"],
                "board_feet": timber["board_feet"],
                "revenue": revenue if own.cost is None else revenue - own.cost,
                "removals": self._removals(felled, left) if CHANGES[0] in state.accounts else None,
                "carbon": None
                if self.carbon is None
                else self.carbon.felled(felled, self.timber.pulpwood(year.end)),
                "felled": None if state.felled is None else felled,
            }

        def wait(trees: Trees) -> tuple[Trees, dict]:
            return trees, jax.tree.map(jnp.zeros_like, jax.eval_shape(cut, trees)[1]) | {"young": state.young}

        if order is not None:
            return cut(state.trees)
        if cuts is None or year.cut is None:
            return wait(state.trees)
        # Most years have no built-in cut in any member, and then cost nothing.
        return jax.lax.cond(jnp.any(year.cut), cut, wait, state.trees)

    def _salvaged(self, salvage: Salvage, before: Trees, deaths: dict[str, Trees], year: Drivers) -> dict:
        """What the year's salvage adds to the yields. It is made only where it pays for its entry."""
        dead, market = (
            materialize(sum((deaths[x] for x in self._events), deaths[FIRE]) * salvage.share),
            self.timber.market,
        )
        timber = self.timber.totals(dead, self._area_of(before), year.end)
        costs = market.cost_per_m3 * timber["volume"]
        revenue = salvage.price * (timber["value"] + costs) - costs - market.cost_per_entry
        yields = {"volume": timber["volume"], "board_feet": timber["board_feet"], "revenue": revenue}
        carbon = (
            {}
            if self.carbon is None
            else {"carbon": self.carbon.salvaged(dead, self.timber.pulpwood(year.end))}
        )
        return jax.tree.map(
            lambda x: jnp.where(jnp.broadcast_to(revenue > 0, x.shape), x, 0), yields | carbon
        )

    def step(self, state: State, year: Drivers) -> State:
        """One year of a forest that is `bound`, from a state that is `completed`."""
        return self._ended(*self._grow(state, year), year, self.own_harvests)

    def cut_now(self, state: State, first: Drivers) -> State:
        """After the harvests that cut before the `first` year, if that is the first after the inventory."""
        if not (harvests := {name: x for name, x in self.own_harvests.items() if getattr(x, "now", False)}):
            return state
        calendar, trees = None if first.calendar is None else first.calendar - 1, state.trees
        year = replace(first, end=first.end - 1, calendar=calendar, fire=None, cut=None)
        change = Change(trees, trees, trees, trees, None, jnp.zeros_like(trees))
        after = self._ended(change, state, year, harvests, passed=False)
        return jax.tree.map(lambda new, old: jnp.where(year.end == 0, new, old), after, state)

    def _ended(
        self, change: Change, state: State, year: Drivers, harvests: dict, passed: bool = True
    ) -> State:
        """The cut and the accounts. passed: whether a year has gone by."""
        order, parts, valid = self._ordered(harvests, state, year)
        trees, yields = self._harvest(state, year, order)
        young, deaths = yields["young"], state.deaths
        burns = None if year.fire is None else materialize(year.fire.burns())
        if order is not None and order.burn is not None and self.underburn is not None:
            burn = jnp.asarray(order.burn)
            killed = materialize(trees * self.underburn * burn[None, None])
            trees, deaths = materialize(trees - killed), deaths | {FIRE: deaths[FIRE] + killed}
            young = self.regrown(young and burnt_back(young, burn), trees, killed)
            change = change._replace(killed=deaths[FIRE])
            burns = burn if burns is None else 1 - (1 - burns) * (1 - burn)
        if self.salvage is not None:
            salvaged = self._salvaged(self.salvage, change.before, deaths, year)
            yields |= {name: jax.tree.map(jnp.add, yields[name], x) for name, x in salvaged.items()}
        state, trees = self._checked(state, valid, year, trees)
        after = replace(state, trees=trees, deaths=deaths, parts=state.parts | parts, young=young)
        after = replace(after, year=year.end, felled=yields["felled"])
        after = with_losses(after, {FIRE: self._area_of(deaths[FIRE])})
        return self._accounted(after, change, yields, burns, year, passed)
