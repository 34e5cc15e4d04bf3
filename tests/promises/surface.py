"""What a program can depend on: names, arguments, attributes, commands and flags."""

import dataclasses
import dis
import inspect
from importlib import import_module

import typer

from jfm.cli.main import app

MODULES = ("jfm", "jfm.io", "jfm.figures", "jfm.core", "jfm.stages", "jfm.rust")
EQUATIONS = ("Rates", "closed_form")  # those that the manual shows


def arguments(function):
    """Their names in order. "=" ends an optional one, and those after "*" are given by keyword."""
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.VAR_POSITIONAL:
            words += ["*args", "*"]
        elif each.kind is each.VAR_KEYWORD:
            words.append("**")
        elif each.name != "self":
            words += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in words)
            words.append(each.name + "=" * (each.default is not each.empty))
    return words


def broken_calls(old, new):
    """The ways in which a call that fitted the `old` arguments no longer fits the `new`."""

    def names(words):
        return [word.rstrip("=") for word in words if word != "*"]

    before, now = (names(words[: [*words, "*"].index("*")]) for words in (old, new))
    faults = [f"{name} is gone" for name in names(old) if name not in names(new) and name[0] != "-"]
    faults += [
        f"{word} is now required" for word in new if word[-1] not in "=*" and word not in [*old, "*args"]
    ]
    return faults + ["the order has changed"] * (now[: len(before)] != before)


def _attributes(kind):
    found = {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith("jfm")):
        found |= {*vars(base), *inspect.get_annotations(base)}
        if inspect.isfunction(start := vars(base).get("__init__")):
            found |= {step.argval for step in dis.get_instructions(start) if step.opname == "STORE_ATTR"}
    return sorted(name for name in found if not name.startswith("_"))


def public_names():
    """`name` has a module's names or a class's attributes, and `name()` the arguments of a call."""
    listed = {name: sorted(import_module(name).__all__) for name in MODULES}
    listed["jfm.models.rust"] = list(EQUATIONS)
    found = dict(listed)
    for module, names in listed.items():
        for name in names:
            value, path = getattr(import_module(module), name), f"{module}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found[path] = [base.__name__ for base in value.__mro__]
            elif callable(value):
                found[f"{path}()"] = arguments(value)
                if inspect.isclass(value):
                    found[path] = _attributes(value)
                    methods = [x for x in found[path] if inspect.isroutine(getattr(value, x, None))]
                    called = {x: getattr(value, x) for x in methods if callable(getattr(value, x))}
                    found |= {f"{path}.{x}()": arguments(method) for x, method in called.items()}
    return found


def commands(command=None, path="jfm"):
    """`command` has its flags, "..." on those that repeat; `command()` what it requires or takes by place."""
    command = command or typer.main.get_command(app)
    flags = [each for each in command.params if each.opts[0].startswith("-")]
    places = [each for each in command.params if each not in flags]
    spelt = [(name, each) for each in flags for name in (*each.opts, *each.secondary_opts)]
    found = {
        path: [name for name, each in spelt if each.is_flag]
        + [f"{name}=" for name, each in spelt if not each.is_flag]
        + [f"{name}..." for name, each in spelt if each.multiple],
        # Study files name these arguments.
        f"{path}()": [each.name + "=" * (not each.required) for each in places]
        + ["*", *(each.opts[0] for each in flags if each.required)],
    }
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found


def write_list(path, entries):
    path.write_text("".join(f"{key}: {' '.join(words)}".rstrip() + "\n" for key, words in entries.items()))


def read_list(path):
    lines = (f"{line} ".partition(": ") for line in path.read_text().splitlines())
    return {key: words.split() for key, _, words in lines}


def losses(released, present):
    """Each thing in the released list that the present one does not honour."""
    faults = []
    for key, words in released.items():
        if key not in present:
            faults.append(f"{key} is gone")
        elif key.endswith("()"):
            faults += [f"{key}: {fault}" for fault in broken_calls(words, present[key])]
        else:
            faults += [f"{key}: {word} is gone" for word in words if word not in present[key]]
    return faults
