"""Tensors as bytes, as NumPy arrays, as torch tensors and as safetensors files."""

from __future__ import annotations

import importlib
import json
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

from ._errors import Error, Invalid

Framework = Literal["numpy", "torch"]

# NumPy with ml_dtypes, and torch, agree on these names.
_NAMES = {
    "BOOL": "bool",
    "U8": "uint8",
    "I8": "int8",
    "U16": "uint16",
    "I16": "int16",
    "U32": "uint32",
    "I32": "int32",
    "U64": "uint64",
    "I64": "int64",
    "F16": "float16",
    "BF16": "bfloat16",
    "F32": "float32",
    "F64": "float64",
    "C64": "complex64",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E5M2": "float8_e5m2",
    "F8_E8M0": "float8_e8m0fnu",
}
_DTYPES = {name: dtype for dtype, name in _NAMES.items()}


def from_bytes(name: str, dtype: str, shape: list[int], data: NDArray[np.uint8], framework: Framework) -> Any:
    """Return a tensor that shares data's memory."""
    kind = _NAMES.get(dtype)
    if kind is None:
        raise Error(f"tensor {name!r} is {dtype}, which no array can hold; leave it out with tensors=")
    if framework == "numpy":
        return data.view(getattr(ml_dtypes, kind, kind)).reshape(shape)
    torch = importlib.import_module("torch")
    if data.size == 0:
        return torch.empty(shape, dtype=getattr(torch, kind))
    return torch.from_numpy(data).view(getattr(torch, kind)).reshape(shape)


def _describe(name: str, tensor: Any) -> tuple[str, int]:
    """Return a tensor's dtype and the width of an element."""
    is_torch = hasattr(tensor, "detach")
    kind = str(tensor.dtype).removeprefix("torch.") if is_torch else tensor.dtype.name
    if kind not in _DTYPES:
        raise Invalid(f"tensor {name!r} is {kind}, which safetensors cannot hold")
    return _DTYPES[kind], tensor.element_size() if is_torch else tensor.itemsize


def _to_bytes(tensor: Any) -> memoryview:
    if 0 in tensor.shape:
        return memoryview(b"")
    if hasattr(tensor, "detach"):
        flat = tensor.detach().cpu().resolve_conj().contiguous().reshape(-1)
        return memoryview(flat.view(importlib.import_module("torch").uint8).numpy())
    if tensor.dtype.byteorder == ">":
        tensor = tensor.astype(tensor.dtype.newbyteorder("<"))
    return np.ascontiguousarray(tensor).reshape(-1).view(np.uint8).data


def write_file(path: Path, tensors: Mapping[str, Any], metadata: Mapping[str, str] | None = None) -> None:
    """Write a safetensors file whose bytes do not depend on the order of the mappings."""
    if "__metadata__" in tensors:
        raise Invalid("a tensor cannot be named '__metadata__'")
    arrays = {name: t if hasattr(t, "detach") else np.asarray(t) for name, t in tensors.items()}
    kinds = {name: _describe(name, t) for name, t in arrays.items()}
    # The format has no padding, so wide elements go first to keep all aligned.
    order = sorted(arrays, key=lambda name: (-kinds[name][1], name))
    header: dict[str, Any] = {"__metadata__": dict(sorted(metadata.items()))} if metadata else {}
    end = 0
    for name in order:
        shape = list(arrays[name].shape)
        start, end = end, end + kinds[name][1] * int(np.prod(shape, dtype=np.int64))
        header[name] = {"dtype": kinds[name][0], "shape": shape, "data_offsets": [start, end]}
    text = json.dumps(header, separators=(",", ":"), ensure_ascii=False).encode()
    text += b" " * (-len(text) % 8)
    with path.open("wb") as f:
        f.write(struct.pack("<Q", len(text)) + text)
        for name in order:
            f.write(_to_bytes(arrays[name]))


def read_file(path: Path, framework: Framework) -> dict[str, Any]:
    """Read a safetensors file that the daemon wrote."""
    with path.open("rb") as f:
        (length,) = struct.unpack("<Q", f.read(8))
        header = json.loads(f.read(length))
        header.pop("__metadata__", None)
        tensors = {}
        for name, entry in header.items():
            start, end = entry["data_offsets"]
            f.seek(8 + length + start)
            data = np.fromfile(f, np.uint8, end - start)
            tensors[name] = from_bytes(name, entry["dtype"], entry["shape"], data, framework)
    return tensors
