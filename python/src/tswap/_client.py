"""The calls."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import _api, _get, _tensors
from ._errors import Error, Invalid
from ._tensors import Framework

Strings = str | Iterable[str] | None
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Progress:
    """How far a call has got, in bytes. total is 0 until it is known."""

    done: int
    total: int
    peers: int
    note: str = ""


@dataclass(frozen=True)
class Rule:
    """How urgent the tensors that match a glob are, and the globs of those that they need first."""

    tensors: str
    priority: int | None = None
    deadline: float | None = None
    after: Strings = None


def _list(values: Strings) -> list[str] | None:
    if values is None:
        return None
    return [values] if isinstance(values, str) else list(values)


def _globs(values: Strings) -> list[str] | None:
    globs = _list(values)
    if globs == []:  # to the daemon, no globs means everything
        raise Invalid("an empty list of patterns matches nothing; pass None for everything")
    return globs


def _nanoseconds(seconds: float | None) -> int | None:
    return None if seconds is None else max(round(seconds * 1e9), 1)


def _fetch(ref: str, peers: Strings, timeout: float | None, deadline: float | None = None) -> dict[str, Any]:
    return {
        "ref": ref,
        "from": _list(peers),
        "timeout_ns": _nanoseconds(timeout),
        "deadline_ns": _nanoseconds(deadline),
    }


def _check(framework: Framework) -> None:
    if framework not in ("numpy", "torch"):
        raise Invalid(f"unknown framework {framework!r}; choose 'numpy' or 'torch'")


def _source(path: PathLike) -> dict[str, Any]:
    """Return the fields that tell the daemon what to add."""
    if not (isinstance(path, str) and path.strip().lower().startswith(("hf://", "https://", "http://"))):
        return {"path": os.path.abspath(path)}
    token = os.environ.get("HF_TOKEN", "").strip()
    if not token:
        with suppress(OSError, RuntimeError):
            home = os.environ.get("HF_HOME") or Path.home() / ".cache" / "huggingface"
            token = Path(home, "token").read_text(encoding="utf-8-sig")
    return {"path": path, "hub_endpoint": os.environ.get("HF_ENDPOINT"), "hub_token": token}


def _warn(result: dict[str, Any]) -> None:
    """Pass the node's warnings on to the caller of a Client's method."""
    for text in result.get("warnings", ()):
        warnings.warn(text, stacklevel=3)


@contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tswap-") as folder:
        yield Path(folder, "model.safetensors").absolute()


class Client:
    """A client of the daemon on a repo: by default TSWAP_REPO, or else ~/.tswap.

    It finds the daemon afresh for each call, and is safe to share between threads.
    Times are in seconds. peers holds addresses to fetch from, beside any that the
    node finds, and timeout is how long to wait without progress.
    """

    def __init__(self, repo: PathLike | None = None) -> None:
        self._repo = None if repo is None else Path(repo).absolute()

    def _call(self, route: str, request: dict[str, Any], progress: Callable[[Progress], object] | None = None) -> Any:
        with _api.call(self._repo, route, request) as answer:
            for note in answer.notes():
                if progress is not None:
                    progress(Progress(note["done"], note["total"], note["peers"], note.get("note", "")))
            return answer.result

    def add(
        self,
        path: PathLike,
        *,
        in_place: bool = False,
        name: str | None = None,
        profile: str | None = None,
        hidden: bool = False,
        progress: Callable[[Progress], object] | None = None,
    ) -> str:
        """Import and pin a file or folder, and return its CID.

        path may also be hf://ORG/MODEL[@REVISION], or the URL of a model's page.
        """
        request = _source(path) | {
            "in_place": in_place,
            "name": name,
            "profile": profile,
            "hidden": hidden,
        }
        added = self._call("add", request, progress)
        _warn(added)
        return str(added["cid"])

    def get(
        self,
        ref: str,
        output: PathLike | None = None,
        *,
        peers: Strings = None,
        tensors: Strings = None,
        include: Strings = None,
        exclude: Strings = None,
        base: str | None = None,
        force: bool = False,
        replace: bool = False,
        keep: bool = False,
        timeout: float | None = None,
        deadline: float | None = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> Path:
        """Fetch to disk, as `tswap get` does, and return where the output is.

        Files that are already right are kept, and one that differs raises Exists. force
        overwrites those and leaves all others. replace makes the folder exactly ref, in one step.
        """
        request = _fetch(ref, peers, timeout, deadline)
        request |= {"output": None if output is None else os.fspath(output), "dir": os.getcwd()}
        request |= {"tensors": _globs(tensors), "include": _globs(include), "base": base, "force": force, "keep": keep}
        request |= {"exclude": _list(exclude) or None, "replace": replace or None}
        return _get.run(lambda more: self._call("get", request | more, progress))

    def inspect(self, ref: str, *, peers: Strings = None, timeout: float | None = None) -> list[dict[str, Any]]:
        """Return each tensor's file, name, dtype, shape, offset and size."""
        found = self._call("inspect", _fetch(ref, peers, timeout))
        _warn(found)
        return list(found["tensors"])

    def metadata(self, ref: str, *, peers: Strings = None, timeout: float | None = None) -> dict[str, dict[str, str]]:
        """Return the __metadata__ of each safetensors file that has any, by the file as inspect names it."""
        return dict(self._call("inspect", _fetch(ref, peers, timeout)).get("metadata", {}))

    def stream(
        self,
        ref: str,
        tensors: Strings = None,
        *,
        deadline: float | None = None,
        rules: Iterable[Rule] = (),
        include: Strings = None,
        peers: Strings = None,
        timeout: float | None = None,
        framework: Framework = "numpy",
    ) -> Generator[tuple[str, Any], None, None]:
        """Yield (name, tensor) for the tensors that match, in layer order, as they arrive.

        Rules change that order. Closing the generator stops the fetch.
        """
        _check(framework)
        request = _fetch(ref, peers, timeout, deadline)
        request |= {"tensors": _globs(tensors), "include": _globs(include), "in_order": True}
        request["rules"] = [
            {
                "tensors": r.tensors,
                "priority": r.priority,
                "deadline_ns": _nanoseconds(r.deadline),
                "after": _list(r.after),
            }
            for r in rules
        ]
        with _api.call(self._repo, "tensors", request) as answer:
            for t in answer.notes():
                if t.get("encoding"):
                    raise Error(f"tensor {t['name']!r} is {t['encoding']} in its file; leave it out with tensors=")
                data = np.empty(t["size"], np.uint8)
                answer.fill(data.data)
                yield t["name"], _tensors.from_bytes(t["name"], t["dtype"], t["shape"], data, framework)
            _warn(answer.result)

    def load(
        self,
        ref: str,
        tensors: Strings = None,
        *,
        include: Strings = None,
        peers: Strings = None,
        timeout: float | None = None,
        deadline: float | None = None,
        framework: Framework = "numpy",
    ) -> dict[str, Any]:
        """Return the tensors that match, by name. Nothing is written to disk."""
        return dict(
            self.stream(
                ref, tensors, deadline=deadline, include=include, peers=peers, timeout=timeout, framework=framework
            )
        )

    def save(
        self, tensors: Mapping[str, Any], *, name: str | None = None, metadata: Mapping[str, Any] | None = None
    ) -> str:
        """Store arrays or torch tensors as a safetensors file, pin it, and return its CID.

        The format's metadata is all strings, so any other value is stored as its JSON.
        """
        with _scratch() as path:
            _tensors.write_file(path, tensors, metadata)
            return self.add(path, name=name)

    def send_gradients(
        self,
        gradients: Mapping[str, Any],
        round: str | int,
        batch_size: int,
        *,
        to: Strings = None,
        keep: bool = False,
        learning_rate: float = 0.0,
    ) -> None:
        """Send gradients to the addresses in to, or else to the daemon's peers.

        With keep, they go into this node's own inbox too.
        """
        with _scratch() as path:
            _tensors.write_file(path, gradients)
            request = {"path": str(path), "round": str(round), "batch_size": int(batch_size), "to": _list(to)}
            self._call("gradient/send", request | {"keep": keep, "learning_rate": float(learning_rate)})

    def list_gradients(self, round: str | int | None = None) -> list[dict[str, Any]]:
        """Return what each sender has sent, for one round or for all."""
        return list(self._call("gradient/ls", {"round": None if round is None else str(round)})["gradients"])

    def aggregate(
        self,
        round: str | int,
        *,
        senders: int = 0,
        timeout: float | None = None,
        remove: bool = False,
        framework: Framework = "numpy",
    ) -> dict[str, Any]:
        """Return a round's mean, weighted by batch size, once so many senders' gradients are here."""
        _check(framework)
        with _scratch() as path:
            request = {"round": str(round), "output": str(path), "senders": senders, "remove": remove}
            self._call("gradient/aggregate", request | {"timeout_ns": _nanoseconds(timeout)})
            return _tensors.read_file(path, framework)

    def remove_gradients(self, round: str | int, sender: str | None = None) -> None:
        """Delete a round from the inbox, or one sender's part of it."""
        self._call("gradient/rm", {"round": str(round), "sender": sender})
