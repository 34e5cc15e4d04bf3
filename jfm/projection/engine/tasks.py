"""Split an experiment into tasks of bounded memory, and run them here or on a cluster."""

import functools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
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
from jfm.projection.engine.statistics import by_metric, chunks
from jfm.projection.experiment import Experiment
from jfm.projection.members import Stands

_TASK_VALUES = 12_000_000
_TASK_MEMBERS = 16_384
# From Python 3.12, threads that come together would each fill a cached property.
_UPLOADING = threading.Lock()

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

    def of_mean(self, total: Any, stands: Any = None, xp: Any = np) -> Piece:
        """From the mean of all stands, by member. `stands` has a lone stand's summary."""
        summary = by_metric(total, xp) if stands is None else stands[:, :, 0]
        every_year = len(self.years) == total.shape[1]
        return {"summary": summary, "members": total if every_year else total[:, np.array(self.years)]}

    def trimmed(self, piece: Piece, first: int) -> Piece:
        """Without its paths, if no member from `first` on is kept."""
        return {name: x for name, x in piece.items() if name != "members" or first < self.members}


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
    struck: np.ndarray | None = None


def split(experiment: Experiment) -> list[Task]:
    """Tasks in the order in which they are merged. The split never depends on the hardware."""
    scenarios, stands, members = experiment.shape
    values = len(experiment.metrics) * (experiment.settings.years + 1)
    values += (len(experiment.stacked) - 2) * experiment.stands.trees[..., 0].size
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
    errors = replace(draws.errors, prices=np.asarray(draws.errors.prices)[list(job.kept.tabled)])
    errors = take(errors, np.arange(task.members.start, task.members.stop) % len(draws.char))
    value = errors.volume * errors.prices
    return np.stack(np.broadcast_arrays(np.float32(1), errors.volume, value, errors.biomass), -1)


def _reduced(kept: Kept, whole: bool, count: int, xp: Any, results: Any, start: Any, arrays: Any) -> Piece:
    """The `count` members of a task, from `start` on, summed up. whole: whether it has every stand."""
    measured, areas, weights = arrays
    state, tables, paths = (
        take(results, slice(start, start + count))
        if xp is np
        else jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x[..., 0, :], start, count, -1), results)
    )
    paths = paths if kept.reported is None else paths[np.array(kept.reported)]
    tables, paths = (x.reshape(*x.shape[:-1], len(areas), -1) for x in (tables, paths))
    piece = {f"state/{name}": x for name, x in state.items() if x is not None}
    piece["distribution"] = (tables[:: len(tables) - 1].sum(-1) * measured[:, None]) @ areas
    if weights is not None:
        piece["tables"] = xp.moveaxis(tables @ weights[:, None, None], -1, 0)
    if kept.by_stand:
        piece["stands"] = by_metric(paths.swapaxes(0, 1), xp)
    lone = whole and len(areas) == 1
    total = (paths[:, :, 0] if lone else areas.astype(np.float32) @ paths).swapaxes(0, 1)
    return piece | (
        kept.of_mean(total, piece.get("stands") if lone else None, xp) if whole else {"total": total}
    )


_reduced_on_device = jax.jit(_reduced, static_argnums=(0, 1, 2, 3))


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def run_tasks(job: Job, works: Sequence[Work]) -> list[Piece]:
    """Run these tasks in one call. An accelerator sums them up itself, and sends back only the sums."""
    with _UPLOADING:
        shared = job.uploaded
    xp, stand, choices, offset = np if devices.on_cpu() else jnp, [], [], 0
    for task, *_, struck in works:
        place, member = np.indices((len(task.stands), len(task.members))).reshape(2, -1)
        choices.append(Choice.usual(np.full_like(member, task.scenario), task.members.start + member, struck))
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
    reduced: Any = _reduced if xp is np else _reduced_on_device
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        for (task, stands, areas, *_), lanes in zip(works, stand, strict=True):
            arrays = stands.measured, areas, _weights(job, task)
            piece = reduced(job.kept, len(areas) == job.stands, len(lanes), xp, results, start, arrays)
            pieces.append(job.kept.trimmed(piece, task.members.start))
            start += len(lanes)
    return jax.device_get(pieces)


def _work(experiment: Experiment, task: Task) -> Work:
    stands, resumed = slice(task.stands.start, task.stands.stop), None
    if experiment.resumed is not None:
        places = np.ravel_multi_index(np.ix_([task.scenario], task.stands, task.members), experiment.shape)
        resumed = take(experiment.resumed, places.ravel())
    struck = None
    if experiment.footprints is not None:
        struck = experiment.struck(
            *np.reshape(np.meshgrid([task.scenario], task.stands, task.members, indexing="ij"), (3, -1))
        )
    return Work(task, take(experiment.stands, stands), experiment.areas[stands], resumed, struck)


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
