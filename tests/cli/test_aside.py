"""Only a fresh process forks, so each case starts its own."""

import subprocess
import sys

import pytest

from jfm.projection.engine.devices import cores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or cores() < 2, reason="needs Linux and a second core"),
]

SCRIPT = """
import multiprocessing, sys, time
from jfm.cli.aside import aside

def work(case):
    where = "aside" if multiprocessing.parent_process() else "here"
    if case == "the work fails there" and where == "aside":
        raise MemoryError
    time.sleep(3600 * (case == "the command fails"))
    return where

try:
    with aside(work) as start:
        result = start(sys.argv[1])
        if sys.argv[1] == "the command fails":
            raise KeyError
        print(result(), end="")
except KeyError:
    pass
assert not multiprocessing.active_children()
"""


@pytest.mark.parametrize(
    ("case", "where"), [("all is well", "aside"), ("the work fails there", "here"), ("the command fails", "")]
)
def test_work_is_done_wherever_it_can_be_and_no_process_is_left(case, where):
    done = subprocess.run([sys.executable, "-c", SCRIPT, case], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, where, "")
