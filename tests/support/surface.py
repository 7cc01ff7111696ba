"""All that a program can rely on: names, signatures, attributes, flags and the keys of job files.

`python tests/support/surface.py > tests/package/released/VERSION.json` records it for a release.
"""

import inspect
import json
import tempfile
import typing
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from pydantic import BaseModel

import tomoqml as tq
from tomoqml._job.schema import JobKeys
from tomoqml.cobaya import QMLLikelihood

PRIVATE_CONSTRUCTORS = (
    tq.Counts,
    tq.Degraded,
    tq.FilteredMaps,
    tq.Result,
    tq.Plan,
    tq.Parameters,
    tq.Iteration,
    tq.Noise,
)
PUBLIC_OPERATORS = ("__add__", "__radd__", "__call__", "__contains__", "__getitem__", "__len__")


def signature(function):
    """Each parameter as text, in order: its kind, its name and any default."""
    return [
        f"{each.kind.name.lower()} {each.name}"
        + (
            ""
            if each.default is each.empty
            else f"={getattr(each.default, '__name__', each.default)!r}"
        )
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def members(kind):
    """The signature of each public method of a class, and None for each attribute."""
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    names -= {*dir(ValueError), *dir(tuple)} - set(PUBLIC_OPERATORS)
    names -= set(dir(dict)) if issubclass(kind, dict) else set()
    return {
        name: signature(member) if inspect.isroutine(member := getattr(kind, name, None)) else None
        for name in sorted(names)
        if not name.startswith("_") or name in PUBLIC_OPERATORS
    }


def python_names():
    found = {}
    for name in tq.__all__:
        value = getattr(tq, name)
        is_made_by_users = callable(value) and value not in PRIVATE_CONSTRUCTORS
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = signature(value) if is_made_by_users and not is_exception else None
        if inspect.isclass(value):
            found |= {f"{name}.{member}": each for member, each in members(value).items()}
    options = QMLLikelihood.__annotations__
    return found | {
        f"QMLLikelihood.{name}={getattr(QMLLikelihood, name)!r}": None for name in options
    }


def returned_tuples():
    """The fields, in order, of the named tuples that public functions return."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "objects.csv").write_text("ra,dec\n10,20\n")
        counts = tq.read_catalog(Path(folder, "objects.csv"), 1)
    history = typing.get_type_hints(tq.Iteration)["history"]
    return {
        "degrade": list(tq.degrade(np.ones(48), 1)._fields),
        "read_catalog": list(counts._fields),
        "Iteration.history": list(typing.get_args(history)[0]._fields),
    }


def flags():
    (script,) = entry_points(group="console_scripts", name="tomoqml")
    commands = inspect.getmodule(script.load()).commands.commands
    found = [f"tomoqml {name}" for name in commands]
    for name, command in commands.items():
        found += [f"tomoqml {name} {flag}" for each in command.params for flag in each.opts]
    return sorted(found)


def job_keys(annotation=JobKeys, path=""):
    """Each key by its path, and each word that a key can be set to."""
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            has_default = not field.is_required() and field.default_factory is None
            yield f"{path}{key}" + f"={field.default!r}" * has_default
            yield from job_keys(field.annotation, f"{path}{key}.")
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path[:-1]} takes {word!r}" for word in typing.get_args(annotation))
    else:
        for inner in typing.get_args(annotation):
            yield from job_keys(inner, path)


def surface():
    return {
        "python": python_names(),
        "tuples": returned_tuples(),
        "flags": flags(),
        "job keys": sorted(set(job_keys())),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
