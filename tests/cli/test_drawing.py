"""The page is drawn in a second process only by a fresh one, so each case starts its own."""

import subprocess
import sys

import pytest

from jfm.projection.engine.devices import cores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or cores() < 2, reason="needs Linux and a second core"),
]

SCRIPT = """
import multiprocessing, pathlib, sys
from jfm.cli.drawing import page_in

class Result:
    def _chapter(self):
        from jfm.report.parts import Chapter
        where = "aside" if multiprocessing.parent_process() else "here"
        if sys.argv[2] == "the drawer fails" and where == "aside":
            raise MemoryError
        return Chapter(f"Drawn {where}", [], [], [], {})

try:
    with page_in(pathlib.Path(sys.argv[1])) as page:
        if sys.argv[2] == "the command fails":
            raise KeyError
        page.begin(Result())
except KeyError:
    pass
assert not multiprocessing.active_children()
"""


@pytest.mark.parametrize(
    ("case", "titles"),
    [("all is well", ["Drawn aside"]), ("the drawer fails", ["Drawn here"]), ("the command fails", [])],
)
def test_a_page_is_drawn_wherever_it_can_be_and_no_process_is_left(tmp_path, case, titles):
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path, case], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    pages = [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()]
    assert [page.split("<h1>")[1].split("</h1>")[0] for page in pages] == titles
