"""Only a fresh process forks, so each case starts its own."""

import subprocess
import sys

import pytest

from jfm.cli.background import background
from jfm.projection.engine.devices import cores

forks = pytest.mark.skipif(sys.platform != "linux" or cores() < 2, reason="needs Linux and a second core")

SCRIPT = """
import multiprocessing, os, sys, time
from jfm.cli.background import background

case = sys.argv[1]

def prepare():
    if case == "preparing fails":
        raise MemoryError(case)

def work(ballast):
    where = "background" if multiprocessing.parent_process() else "here"
    if case == "the work fails" and where == "background":
        raise MemoryError(case)
    if case == "the process dies" and where == "background":
        os._exit(1)
    time.sleep(3600 * (case == "the command fails"))
    return where

try:
    with background(work, prepare) as job:
        if case == "it is not needed":
            job.close()
            assert not multiprocessing.active_children()
        job.start(bytes(10**6))
        if case == "the command fails":
            raise KeyError
        print(job.result(), end="")
except KeyError:
    pass
finally:
    assert not multiprocessing.active_children()
"""


def run(case):
    return subprocess.run([sys.executable, "-c", SCRIPT, case], capture_output=True, text=True, timeout=120)


@forks
@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "where"),
    [("all is well", "background"), ("it is not needed", "here"), ("the command fails", "")],
)
def test_work_is_done_wherever_it_can_be_and_no_process_is_left(case, where):
    done = run(case)
    assert (done.returncode, done.stdout, done.stderr) == (0, where, "")


@forks
@pytest.mark.slow
@pytest.mark.parametrize(("case", "function"), [("the work fails", "work"), ("preparing fails", "prepare")])
def test_a_failure_in_the_process_is_raised_with_its_traceback(case, function):
    done = run(case)
    assert (done.returncode, done.stdout) == (1, "")
    assert f"MemoryError: {case}" in done.stderr and f", in {function}\n" in done.stderr
    assert "AssertionError" not in done.stderr


@forks
@pytest.mark.slow
def test_the_work_of_a_process_that_dies_is_done_here_with_a_warning():
    done = run("the process dies")
    assert (done.returncode, done.stdout) == (0, "here")
    assert "ended early" in done.stderr


def test_a_failure_in_the_thread_is_raised():
    with background(divmod) as job:
        job.start(1, 0)
        with pytest.raises(ZeroDivisionError):
            job.result()
