# mypy: disable-error-code="import-not-found, import-untyped"
"""load.py FILE: list a safetensors file as the safetensors library reads it."""

import sys
from pathlib import Path

import safetensors
from manifest import Manifest


def main() -> None:
    found = Manifest()
    for name, t in safetensors.deserialize(Path(sys.argv[1]).read_bytes()):
        found.add("", name, t["dtype"], t["shape"], bytes(t["data"]))
    found.print()


if __name__ == "__main__":
    main()
