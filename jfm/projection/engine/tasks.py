"""Split an experiment into tasks of bounded memory, and run them here or on a cluster."""

import functools
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jfm.errors import InputError, warn
from jfm.models.forest.accounts import State
from jfm.projection.engine import devices
from jfm.projection.engine.batches import Choice, take
from jfm.projection.engine.blocks import Members, Shared, projection, run_members
from jfm.projection.engine.statistics import chunks, summarise
from jfm.projection.experiment import Experiment
from jfm.projection.members import Stands

_TASK_VALUES = 12_000_000
_TASK_MEMBERS = 16_384

Piece = dict[str, np.ndarray]
"""What a task gives: "stands", their summaries; "total", their part of the area-weighted mean by member, or
"summary" and "members" of that mean if the task has every stand; "distribution", their part of the first and
last stand table; "tables", their stand tables summed over members, plain and weighted by the errors in
volume, value and biomass; and "state/...", their last state."""


class Task(NamedTuple):
    """One scenario, for a chunk of members on a run of stands."""

    scenario: int
    members: range
    stands: range


class Kept(NamedTuple):
    """What a run keeps of its members.

    reported: the places of the years to summarise, if not all. tabled: the years of stock tables, if any.
    years, members: the places among those years, and the number of members, whose paths are kept.
    """

    by_stand: bool
    state: bool
    reported: tuple[int, ...] | None
    tabled: tuple[int, ...] | None
    years: tuple[int, ...]
    members: int

    def of_mean(self, total: Any, first: int, stands: Any = None, xp: Any = np) -> Piece:
        """From the mean of all stands, for members from `first` on. `stands` has a lone stand's summary."""
        # A metric at a time stays in the cache.
        summary = xp.stack([summarise(x, xp) for x in total]) if stands is None else stands[:, :, 0]
        kept = total[..., : max(self.members - first, 0)]
        every_year = len(self.years) == total.shape[1]
        return {"summary": summary, "members": kept if every_year else kept[:, np.array(self.years)]}


@dataclass(frozen=True, eq=False)
class Job:
    """What all tasks of a run share. It goes to each worker once, and from there to its devices once.

    stands: how many the run has. largest: the most members of one call.
    """

    shared: Shared
    metrics: tuple[str, ...]
    kept: Kept
    stands: int
    largest: int
    block: int | None

    @functools.cached_property
    def uploaded(self) -> Shared:
        return self.shared.uploaded()


class Work(NamedTuple):
    """A task with the data that it alone needs."""

    task: Task
    stands: Stands
    areas: np.ndarray
    resumed: State | None


def split(experiment: Experiment) -> list[Task]:
    """Tasks in the order in which they are merged. The split never depends on the hardware."""
    scenarios, stands, members = experiment.shape
    values = len(experiment.metrics) * (experiment.settings.years + 1)
    values += (len(experiment.tabled) - 2) * experiment.stands.trees[..., 0].size
    parts = chunks(members)
    step = max(min(_TASK_MEMBERS, _TASK_VALUES // values) // len(parts[0]), 1)
    return [
        Task(scenario, part, range(first, min(first + step, stands)))
        for scenario in range(scenarios)
        for part in parts
        for first in range(0, stands, step)
    ]


def grouped(tasks: Sequence[Task], block: int | None) -> list[list[Task]]:
    """The tasks of each call. One task would leave most of an accelerator's block empty."""
    room, used = 0 if devices.on_cpu() else block or devices.block_size(10**9), 0
    groups: list[list[Task]] = []
    for task in tasks:
        used += (size := len(task.stands) * len(task.members))
        if not groups or used > room:
            groups.append([])
            used = size
        groups[-1].append(task)
    return groups


def _weights(job: Job, task: Task) -> Float[np.ndarray, "year member 4"] | None:
    draws = job.shared.draws
    if job.kept.tabled is None or draws.errors is None:
        return None
    errors = take(draws.errors, np.array(task.members) % len(draws.char))
    value = errors.volume * np.asarray(errors.prices)[list(job.kept.tabled)]
    return np.stack(np.broadcast_arrays(np.float32(1), errors.volume, value, errors.biomass), -1)


def _reduced(kept: Kept, first: int | None, xp: Any, arrays: Any) -> Piece:
    """A task's members summed up. `first` is the number of its first member, if it has every stand."""
    tables, paths, measured, areas, weights = arrays
    paths = paths if kept.reported is None else paths[np.array(kept.reported)]
    tables, paths = (x.reshape(*x.shape[:-1], len(areas), -1) for x in (tables, paths))
    piece = {"distribution": (tables[:: len(tables) - 1].sum(-1) * measured[:, None]) @ areas}
    if weights is not None:
        piece["tables"] = xp.moveaxis(tables @ weights[:, None, None], -1, 0)
    if kept.by_stand:
        piece["stands"] = xp.stack([summarise(x, xp) for x in paths.swapaxes(0, 1)])
    total = (
        paths[:, :, 0] if len(areas) == 1 and first is not None else areas.astype(np.float32) @ paths
    ).swapaxes(0, 1)
    if first is None:
        return piece | {"total": total}
    return piece | kept.of_mean(total, first, piece.get("stands") if len(areas) == 1 else None, xp)


_reduced_on_device = jax.jit(_reduced, static_argnums=(0, 1, 2))


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def run_tasks(job: Job, works: Sequence[Work]) -> list[Piece]:
    """Run these tasks in one call. An accelerator sums them up itself, and sends back only the sums."""
    shared, xp, stand, choices, offset = job.uploaded, np if devices.on_cpu() else jnp, [], [], 0
    for task, *_ in works:
        place, member = np.indices((len(task.stands), len(task.members))).reshape(2, -1)
        choices.append(Choice.usual(np.full_like(member, task.scenario), task.members.start + member))
        stand.append(offset + place)
        offset += len(task.stands)
    members = Members(
        _joined([x.stands for x in works]), _joined(choices), _joined([x.resumed for x in works])
    )
    if xp is np:
        # With one scenario a call, the compiled code serves runs of any number of them.
        shared = shared._replace(scenarios=take(job.shared.scenarios, members.choice.scenario[:1]))
        members = members._replace(choice=members.choice._replace(scenario=0 * members.choice.scenario))
    block, pieces, start = job.block or devices.block_size(job.largest), [], 0
    results = run_members(projection(job.metrics, job.kept.state), shared, members, _joined(stand), block, xp)
    for (task, stands, areas, _), lanes in zip(works, stand, strict=True):
        state, tables, paths = take(results, slice(start, start := start + len(lanes)))
        # Tasks past the kept members are all alike, and so share their compiled code.
        first = min(task.members.start, job.kept.members) if len(task.stands) == job.stands else None
        first = 0 if first is not None and task.members.stop <= job.kept.members else first
        arrays = tables, paths, stands.measured, areas, _weights(job, task)
        with jax.enable_x64(False), jax.default_matmul_precision("highest"):
            piece = (_reduced if xp is np else _reduced_on_device)(job.kept, first, xp, arrays)
        pieces.append(
            jax.device_get(piece | {f"state/{name}": x for name, x in state.items() if x is not None})
        )
    return pieces


def _work(experiment: Experiment, task: Task) -> Work:
    stands, resumed = slice(task.stands.start, task.stands.stop), None
    if experiment.resumed is not None:
        places = np.ravel_multi_index(np.ix_([task.scenario], task.stands, task.members), experiment.shape)
        resumed = take(experiment.resumed, places.ravel())
    return Work(task, take(experiment.stands, stands), experiment.areas[stands], resumed)


def _connect(client: Any, stack: ExitStack) -> Any:
    """The caller's dask client, or a new one for a scheduler's address."""
    if not isinstance(client, str):
        return client
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A cluster needs dask.distributed. Install jfm with its extra: jfm[cluster]."
        ) from None
    try:
        return stack.enter_context(Client(client, timeout=10, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {client}. Start it, or check the address.") from error


def _held(job: Job) -> Job:
    return job


def _threads_of(cluster: Any) -> int:
    """A cluster that scales on demand starts its workers only once it has tasks, so none is no error."""
    if not (count := sum(cluster.nthreads().values())):
        address = cluster.scheduler.address
        warn(
            f"The scheduler at {address} has no workers. Waiting for one: start it with `dask worker "
            f"{address}`."
        )
    return max(count, 1)


def results(experiment: Experiment, job: Job, tasks: Sequence[Task], client: Any) -> Iterator[Piece]:
    """Each task's piece, in order. Only a few are under way at once, so memory stays bounded."""
    with ExitStack() as stack:
        if client is None:
            workers = devices.threads()
            pool: Any = ThreadPoolExecutor(workers)
            stack.callback(pool.shutdown, cancel_futures=True)
            shared: Any = job
        else:
            pool = _connect(client, stack)
            # As a task, not as scattered data, the job can be made again if its worker dies.
            shared, workers = pool.submit(_held, job), _threads_of(pool)
        running: deque[Any] = deque()
        for group in grouped(tasks, job.block):
            running.append(pool.submit(run_tasks, shared, [_work(experiment, task) for task in group]))
            if len(running) > 2 * workers:
                yield from running.popleft().result()
                if client is not None and workers == 1:
                    workers = _threads_of(pool)
        while running:
            yield from running.popleft().result()
