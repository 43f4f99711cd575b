"""What a call that has the daemon write files needs on this side."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ._errors import Exists, Invalid


def _umask() -> int | None:
    if os.name == "nt":
        return None
    try:
        found = re.search(rb"^Umask:\s*([0-7]+)", Path("/proc/self/status").read_bytes(), re.MULTILINE)
    except OSError:
        found = None
    if found:
        return int(found[1], 8)
    # The only other way to read it is to set it. A file that another thread makes meanwhile is private.
    mask = os.umask(0o077)
    os.umask(mask)
    return mask


def _with_umask(call: Callable[[dict[str, Any]], Any]) -> Any:
    try:
        return call({"umask": _umask()})
    except Invalid as e:
        if 'unknown field "umask"' not in str(e):
            raise
    return call({})  # the daemon is from before that field


def run(call: Callable[[dict[str, Any]], Any]) -> Path:
    """Make a get, given the call that takes more fields for its request, and pass on its warnings."""
    try:
        got = _with_umask(call)
    except Exists as e:
        raise Exists(f"{e}; pass force=True to overwrite files, or replace=True to remove all others too") from None
    for text in got.get("warnings", ()):
        warnings.warn(text, stacklevel=3)
    return Path(got["path"])
