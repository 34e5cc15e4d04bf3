"""A program written against a release keeps working. Mend a failure here in jfm, never in the lists."""

import pytest
from promises import outputs
from promises.conftest import RELEASES
from promises.surface import commands, losses, public_names, read_list

pytestmark = pytest.mark.filterwarnings("ignore::jfm.JfmWarning")


def assert_outputs_stay(name, found):
    """One run answers for every release that had it."""
    lists = [read_list(folder / "outputs.txt") for folder in RELEASES]
    released = [{key: x for key, x in each.items() if key.startswith(f"{name} ")} for each in lists]
    assert released[-1]
    assert [fault for each in released for fault in losses(each, found)] == []


def test_every_name_argument_and_attribute_stays(release):
    assert losses(read_list(release / "names.txt"), public_names()) == []


def test_every_command_and_flag_stays(release):
    assert losses(read_list(release / "commands.txt"), commands()) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", outputs.RUNS)
@pytest.mark.usefixtures("first_release")
def test_every_file_column_and_key_of_a_command_stays(name):
    assert_outputs_stay(name, outputs.command_outputs(name))


@pytest.mark.slow
@pytest.mark.usefixtures("first_release")
def test_every_column_of_a_function_stays():
    assert_outputs_stay("python", outputs.function_outputs())


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ("a b= c= * d= e=", None),
        ("a= b= * c=", None),
        ("a b= *", "c is gone"),
        ("a b * c=", "b is now required"),
        ("a b= * c= d", "d is now required"),
        ("a d= b= * c=", "the order has changed"),
        ("a * b= c=", "the order has changed"),
    ],
)
def test_a_broken_call_is_told_from_a_wider_one(now, fault):
    found = losses({"f()": ["a", "b=", "*", "c="]}, {"f()": now.split()})
    assert found == ([f"f(): {fault}"] if fault else [])


def test_a_lost_name_is_noticed():
    assert losses({"m": ["a", "b"], "n": []}, {"m": ["b", "c"]}) == ["m: a is gone", "n is gone"]
