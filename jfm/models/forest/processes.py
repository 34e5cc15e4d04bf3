"""What a user's processes and harvests are, and what they can see of the stands."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float, Integer, PyTree

from jfm.models.arrays import Array
from jfm.models.forest.dynamics import Change, Drivers, Rates
from jfm.models.forest.random_effects import Key, labelled_uniform
from jfm.models.forest.stand import ByMember, SizeGrid, Trees, moved_up, of_kinds
from jfm.models.fusion import materialize

# A cell with far fewer trees/ha than this keeps its mean, which would otherwise be 0 / 0.
_TRACE = 1e-9


class Process(Protocol):
    """Something that changes a year's rates, such as a pest. `own` is its state, a pytree of arrays.

    It may also have `tracks`, the species that it needs apart from their guilds; `bind(stands)`, which
    returns the process for these `StandInfo`; `event = True`, if the trees that it kills bring regrowth and
    can be salvaged; `background`, a factor on the model's own mortality, if that has its deaths in it; and
    `hosts_only = True`, if its rates and its `background` are of the tracked kinds alone.
    """

    def init(self, trees: Trees, /) -> PyTree: ...

    def __call__(self, own: PyTree, trees: Trees, rates: Rates, year: Drivers, /) -> tuple[PyTree, Rates]: ...


class Cut(NamedTuple):
    """What a `Harvest` does at the end of a year. Each field may be anything that broadcasts to its shape.

    share: of the trees that are cut, [row, kind, member]. planted: seedlings/ha, [kind, member].
    burn: the share of the stand that then gets a low surface fire, [member]. cost: $/ha, [member].
    gaps: the share of the cut that is made in groups, where regrowth gets more light, [member].
    """

    share: ArrayLike = 0.0
    planted: ArrayLike | None = None
    burn: ArrayLike | None = None
    cost: ArrayLike | None = None
    gaps: ArrayLike | None = None


class Harvest(Protocol):
    """A way of cutting, which sees the stand at the end of every year. It may have `tracks` and `bind`.

    With `now = True` it is also called before the first year, with `year.end` 0.
    """

    def init(self, trees: Trees, /) -> PyTree: ...

    def __call__(self, own: PyTree, trees: Trees, year: Drivers, /) -> tuple[PyTree, Cut]: ...


class Kinds(NamedTuple):
    """The second axis of a stand. sets: the kinds that each group, guild or tracked name covers.
    tracked: the names that were asked for.
    """

    names: tuple[str, ...]
    sets: tuple[tuple[str, tuple[int, ...]], ...]
    groups: tuple[str, ...]
    tracked: tuple[str, ...]

    def of(self, *names: str) -> list[int]:
        sets = {name.lower(): places for name, places in self.sets}
        if unknown := [name for name in names if name.lower() not in sets]:
            raise ValueError(f"{unknown[0]!r} is not tracked. List it in `tracks`, or pass it as track=")
        return sorted({place for name in names for place in sets[name.lower()]})


def tracks_of(part: Any) -> tuple[str, ...]:
    tracks = getattr(part, "tracks", ())
    return (tracks,) if isinstance(tracks, str) else tuple(tracks)


class _Columns(dict):
    def __missing__(self, name: str) -> None:
        raise ValueError(f"the plots have no numeric column {name!r}. They have {', '.join(self)}")


class StandInfo(eqx.Module):
    """The stands of one block of members, as `bind` and `Forest.stands` give them.

    start_year: the calendar year of year 0.
    measured, timber: in `bind` alone, 1 in the rows that metrics count, and what values the trees.
    """

    grid: SizeGrid
    layout: Kinds = eqx.field(static=True)
    columns: dict[str, ByMember]
    start_year: Integer[Array, ""]
    draw_number: Integer[Array, " member"]
    key: Key
    measured: Any = None
    timber: Any = None

    @property
    def site(self) -> Mapping[str, ByMember]:
        """Each numeric column of the table of plots, by member."""
        return _Columns(self.columns)

    @property
    def dbh(self) -> Float[Array, " row"]:
        """The diameter of each row, cm."""
        return self.grid.dbh

    @property
    def tree_areas(self) -> Float[Array, " row"]:
        """The basal area of one tree in each row, m²."""
        return self.grid.tree_areas

    @property
    def kinds(self) -> tuple[str, ...]:
        """The name of each kind: the guilds, and then whatever is tracked."""
        return self.layout.names

    def select(self, *names: str) -> Bool[Array, " kind"]:
        """The kinds that any of these tracked names, guilds or groups cover."""
        places = self.layout.of(*names)
        with jax.ensure_compile_time_eval():
            return jnp.array([kind in places for kind in range(len(self.kinds))])

    def draw(self, values: Float[ArrayLike, "draw ..."]) -> Float[Array, "... member"]:
        """Each member's entry of `values`, which has your posterior draws on its first axis."""
        values = jnp.asarray(values)
        return jnp.moveaxis(values[self.draw_number % len(values)], 0, -1)

    def uniform(
        self, label: str, shape: tuple[int, ...] = (), year: ArrayLike = 0
    ) -> Float[Array, "... member"]:
        """Uniform random numbers that last, as `Drivers.uniform` gives those of one year."""
        return labelled_uniform(self.key, label, year, shape)


def started(own: PyTree, members: int) -> PyTree:
    """A state as arrays, in which a lone number stands for every member."""
    own = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), own)
    return jax.tree.map(lambda x: x if x.ndim else jnp.full(members, x), own)


def like(old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: jnp.broadcast_to(new, old.shape).astype(old.dtype), old, new)


def carried(own: PyTree, change: Change, hosts: list[int]) -> PyTree:
    """`own`, with each mean per tree moved up with the trees. Recruits enter at zero.

    Such an array has an entry for every kind, or for the `hosts` alone.
    """

    def carry(means: Array) -> Array:
        if means.ndim < 3 or means.shape[-3] != len(change.grown) or means.dtype.kind != "f":
            return means
        alive, leaving, grown = change.alive, change.leaving, change.grown
        if means.shape[-2] == len(hosts) < grown.shape[1]:
            alive, leaving, grown = (of_kinds(x, hosts) for x in (alive, leaving, grown))
        elif means.shape[-2] != grown.shape[1]:
            return means

        def one(means: Trees) -> Trees:
            moving = materialize(means * leaving)
            # An empty row keeps its mean, and no gradient, which could grow there without bound.
            kept = means * alive + jax.lax.stop_gradient(means) * _TRACE
            return materialize((kept - moving + moved_up(moving, 0.0)) / (grown + _TRACE))

        return jnp.vectorize(one, signature="(r,k,m)->(r,k,m)")(materialize(means))

    return jax.tree.map(carry, own)
