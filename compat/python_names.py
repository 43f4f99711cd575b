"""Prints what callers can rely on in the tswap package that is in the working folder, a fact on each line."""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from inspect import Parameter
from unittest.mock import MagicMock


def parameters(name: str, function: Callable[..., object]) -> Iterator[str]:
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in found if p.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)]
    positional = [p for p in named if p.kind != Parameter.KEYWORD_ONLY]
    for p in found:
        if p not in named:
            yield f"{name} takes any {p.kind.description} arguments"
        elif p.kind != Parameter.POSITIONAL_ONLY:
            yield f"{name}({p.name})"
        if p in positional:
            yield f"{name}({p.name}) is at {positional.index(p)}"
        if p.default is not Parameter.empty:
            yield f"{name}({p.name}) is optional"
    # A new required parameter takes the first of these lines away, and a new default only adds one.
    required = sum(p.default is Parameter.empty for p in named)
    for count in range(required, max(required, len(positional)) + 1):
        yield f"{name} needs no more arguments than {count}"


def members(name: str, cls: type) -> Iterator[str]:
    for base in cls.__mro__[1:-1]:
        if not base.__name__.startswith("_"):
            yield f"{name} is a {base.__name__}"
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(cls))
    if not issubclass(cls, BaseException):
        yield from parameters(name, cls)
        for member in dir(cls):
            if not member.startswith("_"):
                yield from facts(f"{name}.{member}", getattr(cls, member))


def facts(name: str, thing: object) -> Iterator[str]:
    yield name
    if inspect.isclass(thing):
        yield from members(name, thing)
    elif callable(thing):
        yield from parameters(name, thing)


def main() -> None:
    # Nothing is called, so the package's dependencies need not be installed.
    for dependency in ("numpy", "numpy.typing", "ml_dtypes"):
        sys.modules[dependency] = MagicMock()
    package = importlib.import_module("tswap")
    for name in package.__all__:
        print(*facts(f"tswap.{name}", getattr(package, name)), sep="\n")


main()
