"""What the libraries say they wrote, for the Go tests to compare with."""

import hashlib
import json
import sys
from collections.abc import Sequence


class Manifest:
    """A list of tensors, printed as JSON."""

    def __init__(self) -> None:
        self.tensors: list[dict[str, object]] = []

    def add(
        self,
        file: str,
        name: str,
        dtype: str,
        shape: Sequence[int],
        data: bytes | None,
        *,
        plain: bool = True,
    ) -> None:
        """Record a tensor.

        data is what the file should hold for it, or None to leave that unchecked.
        plain says that safetensors can hold those bytes as they are.
        """
        self.tensors.append(
            {
                "file": file,
                "name": name,
                "dtype": dtype,
                "shape": [int(d) for d in shape],
                "sha256": "" if data is None else hashlib.sha256(data).hexdigest(),
                "plain": plain and data is not None,
            }
        )

    def print(self) -> None:
        json.dump({"tensors": self.tensors}, sys.stdout)
