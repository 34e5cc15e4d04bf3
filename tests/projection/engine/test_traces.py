import queue
import time
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest

from jfm.projection.engine.traces import compiled_once, traced_once

VALUES = np.arange(3, dtype=np.float32)


class Power(eqx.Module):
    exponent: int = eqx.field(static=True)
    base: np.ndarray


@pytest.fixture
def process(tmp_path):
    """Each call stands for a new process, and counts its traces."""
    usual, traces = jax.config.jax_compilation_cache_dir, []
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))

    def run(power):
        def function(power):
            traces.append(power.exponent)
            return {"value": power.base**power.exponent}

        return traced_once(function, "power")(power)["value"].tolist(), len(traces)

    yield run
    jax.config.update("jax_compilation_cache_dir", usual)


def test_a_program_is_traced_again_only_for_other_shapes_or_settings(process):
    assert process(Power(2, VALUES)) == ([0, 1, 4], 1)
    assert process(Power(2, VALUES + 1)) == ([1, 4, 9], 1)
    assert process(Power(3, VALUES)) == ([0, 1, 8], 2)
    assert process(Power(3, VALUES[:2])) == ([0, 1], 3)


def test_a_truncated_program_is_replaced(process, tmp_path):
    process(Power(2, VALUES))
    (file,) = tmp_path.glob("*.traced")
    file.write_bytes(file.read_bytes()[:200])
    assert process(Power(2, VALUES)) == process(Power(2, VALUES)) == ([0, 1, 4], 2)


def test_other_work_gets_the_shapes_once_while_a_program_compiles(monkeypatch):
    monkeypatch.setattr("jfm.projection.engine.traces.cores", lambda: 2)
    told = queue.Queue()
    outer = compiled_once(lambda x: x[:, None] * x[None], told.put)
    assert outer(VALUES).sum() == 9 and outer(2 * VALUES).sum() == 36
    assert told.get(timeout=10).shape == (3, 3) and told.empty()


def test_threads_that_come_together_trace_once():
    traced = []

    def slow(x):
        traced.append(x.shape)
        time.sleep(0.3)
        return 2 * x

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(compiled_once(slow), [np.ones(2), np.ones(3)] * 2))
    assert sorted(traced) == [(2,), (3,)] and [x.sum() for x in results] == [4, 6, 4, 6]
