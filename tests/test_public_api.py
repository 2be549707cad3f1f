"""Programs written against a release keep working, so `public_api.txt` may only grow."""

import dataclasses
import inspect
from pathlib import Path

import typer.main

import torchpps as tp
from torchpps.algorithms import ALGORITHMS
from torchpps.cli import app
from torchpps.suites import SUITES


def parameters(name, function):
    """A line for each parameter, so that adding one changes no other."""
    yield name
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        is_keyword = each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD)
        position = "keyword" if is_keyword else f"position {place}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if not each.name.startswith("_") and each.name != "self":
            yield f"{name}({each.name}{default}): {position}"


def public_api():
    things = {name: getattr(tp, name) for name in tp.__all__}
    things |= {f"toolkit.{name}": getattr(tp.toolkit, name) for name in tp.toolkit.__all__}
    for name, thing in things.items():
        if not inspect.isclass(thing):
            yield from parameters(name, thing) if callable(thing) else [name]
            continue
        if issubclass(thing, tp.Algorithm | tp.Problem | tp.Evaluation | tp.Optimizer):
            yield from parameters(name, thing.__init__)
        elif dataclasses.is_dataclass(thing):
            fields = (field.name for field in dataclasses.fields(thing))
            yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
        for member in (each for each in vars(thing) if not each.startswith("_")):
            if tp.Algorithm in thing.__mro__[1:] and hasattr(tp.Algorithm, member):
                continue  # A step that a built-in algorithm overrides.
            value = getattr(thing, member)
            if inspect.isroutine(value):
                yield from parameters(f"{name}.{member}", value)
            elif not issubclass(thing, tp.Algorithm):
                yield f"{name}.{member}"
    yield from (f"algorithm {name}: {each.__name__}" for name, each in ALGORITHMS.items())
    yield from (f"problem {name}" for suite in SUITES.values() for name in suite)
    for name, command in typer.main.get_command(app).commands.items():
        yield f"torchpps {name}"
        yield from (f"torchpps {name} {flag}" for each in command.params for flag in each.opts)


def test_the_public_api_is_the_pinned_one():
    pinned = set((Path(__file__).parent / "data" / "public_api.txt").read_text().splitlines())
    found = set(public_api())
    assert pinned - found == set(), "a released name, argument or default has changed"
    assert found - pinned == set(), "what is public is permanent: pin it, or make it private"
