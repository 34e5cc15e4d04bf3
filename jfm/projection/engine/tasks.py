"""Split an experiment into tasks of bounded memory, and run them here or on a cluster."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfm.errors import InputError, warn
from jfm.models.forest.managed import State
from jfm.projection.engine.batches import Choice, take
from jfm.projection.engine.blocks import Members, Shared, in_blocks, projection
from jfm.projection.engine.devices import block_size, threads
from jfm.projection.engine.statistics import chunks, summarise
from jfm.projection.experiment import Experiment
from jfm.projection.metrics import observed_for, paths
from jfm.projection.simulate import Config, Draws, Scenarios, Stands

_TASK_VALUES = 12_000_000
_TASK_MEMBERS = 16_384

Piece = dict[str, np.ndarray]
"""What a task gives: "stands", their summaries; "total", their part of the area-weighted mean by member;
"distribution", their part of the first and last stand table; "tables", their stand tables summed over
members, plain and weighted by the errors in volume, value and biomass; and "state/...", their last state."""


class Task(NamedTuple):
    """One scenario, for a chunk of members on a run of stands."""

    scenario: int
    members: range
    stands: range


class Job(NamedTuple):
    """What all tasks of a run share. It is sent to each worker once.

    reported: the places of the years to summarise, if not all. tabled: the years of stock tables, if any.
    """

    config: Config
    draws: Draws
    scenarios: Scenarios
    metrics: tuple[str, ...]
    groups: tuple[str, ...]
    by_stand: bool
    keep_state: bool
    largest: int
    block: int | None
    reported: np.ndarray | None = None
    tabled: np.ndarray | None = None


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


def _weights(job: Job, task: Task) -> Float[np.ndarray, "year member 4"]:
    assert job.draws.errors is not None
    errors = take(job.draws.errors, np.array(task.members) % len(job.draws.char))
    value = errors.volume * np.asarray(errors.prices)[job.tabled]
    return np.stack(np.broadcast_arrays(np.float32(1), errors.volume, value, errors.biomass), -1)


def run_task(job: Job, task: Task, stands: Stands, areas: np.ndarray, resumed: State | None) -> Piece:
    shape = (len(task.stands), len(task.members))
    stand, member = np.indices(shape).reshape(2, -1)
    state, tables, observed = in_blocks(
        projection(observed_for(job.metrics), job.keep_state),
        Shared(job.config, job.draws, take(job.scenarios, np.array([task.scenario]))),
        Members(stands, Choice.usual(0 * member, task.members.start + member), resumed),
        stand,
        job.block or block_size(job.largest),
    )
    years = slice(None) if job.reported is None else job.reported
    kept = [path[years].reshape(-1, *shape) for path in paths(observed, job.metrics, job.groups)]
    piece = {f"state/{name}": values for name, values in state.items() if values is not None}
    piece["total"] = np.empty((len(kept), len(kept[0]), shape[1]), np.float32)
    summaries = []
    # Both in one turn, while the metric is in the cache.
    for path, total in zip(kept, piece["total"], strict=True):
        np.matmul(areas.astype(np.float32), path, out=total)
        summaries += [summarise(path)] if job.by_stand else []
    tables = tables.reshape(*tables.shape[:-1], *shape)
    ends = tables[:: len(tables) - 1].sum(-1) * stands.measured[:, None]
    piece["distribution"] = ends @ areas
    if job.tabled is not None:
        piece["tables"] = np.moveaxis(tables @ _weights(job, task)[:, None, None], -1, 0)
    if job.by_stand:
        piece["stands"] = np.stack(summaries)
    return piece


def _arguments(experiment: Experiment, task: Task) -> tuple[Any, ...]:
    stands, resumed = slice(task.stands.start, task.stands.stop), None
    if experiment.resumed is not None:
        places = np.ravel_multi_index(np.ix_([task.scenario], task.stands, task.members), experiment.shape)
        resumed = take(experiment.resumed, places.ravel())
    return task, take(experiment.stands, stands), experiment.areas[stands], resumed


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
            workers = threads()
            pool: Any = ThreadPoolExecutor(workers)
            stack.callback(pool.shutdown, cancel_futures=True)
            shared: Any = job
        else:
            pool = _connect(client, stack)
            # As a task, not as scattered data, the job can be made again if its worker dies.
            shared, workers = pool.submit(_held, job), _threads_of(pool)
        running: deque[Any] = deque()
        for task in tasks:
            running.append(pool.submit(run_task, shared, *_arguments(experiment, task)))
            if len(running) > 2 * workers:
                yield running.popleft().result()
                if client is not None and workers == 1:
                    workers = _threads_of(pool)
        while running:
            yield running.popleft().result()
