"""Tensors as bytes, as NumPy arrays, as torch tensors and as safetensors files."""

from __future__ import annotations

import importlib
import json
import math
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

from ._errors import Error, Invalid

Framework = Literal["numpy", "torch"]

_MAX_HEADER = 100_000_000

# NumPy with ml_dtypes has these names, and torch has them for all of a byte or more.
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
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F4": "float4_e2m1fn",
    "F6_E2M3": "float6_e2m3fn",
    "F6_E3M2": "float6_e3m2fn",
}
# A file packs these elements of under a byte, lowest bits first. NumPy gives each a byte.
_PACKED_BITS = {"F4": 4, "F6_E2M3": 6, "F6_E3M2": 6}
# torch has F4 only in pairs, so its last dimension is half as long.
_F4_PAIR = "float4_e2m1fn_x2"
_DTYPES = {name: dtype for dtype, name in _NAMES.items()} | {_F4_PAIR: "F4"}
# These can be read from other formats, but safetensors has no name for them.
_READ_ONLY = {"complex128": "complex128", "COMPLEX128": "complex128", "<c16": "complex128"}


def from_bytes(name: str, dtype: str, shape: list[int], data: NDArray[np.uint8], framework: Framework) -> Any:
    """Return a tensor, which shares data's memory unless it has to be unpacked."""
    if dtype == _F4_PAIR:
        dtype, shape = "F4", _unpaired(shape)
    kind = _NAMES.get(dtype) or _READ_ONLY.get(dtype)
    if kind is None:
        raise Error(f"tensor {name!r} is {dtype}, which no array can hold; leave it out with tensors=")
    if framework == "numpy":
        if dtype in _PACKED_BITS:
            data = _unpack(data, _PACKED_BITS[dtype])[: math.prod(shape)]
        return data.view(getattr(ml_dtypes, kind, kind)).reshape(shape)
    torch = importlib.import_module("torch")
    if dtype == "F4" and shape and shape[-1] % 2 == 0:
        kind, shape = _F4_PAIR, [*shape[:-1], shape[-1] // 2]
    if not hasattr(torch, kind):
        raise Error(f"tensor {name!r} is {dtype}{shape}, which this torch cannot hold; load it with NumPy")
    if data.size == 0:
        return torch.empty(shape, dtype=getattr(torch, kind))
    return torch.from_numpy(data).view(getattr(torch, kind)).reshape(shape)


def _unpaired(shape: list[int]) -> list[int]:
    return [*shape[:-1], 2 * shape[-1]] if shape else [2]


def _unpack(data: NDArray[np.uint8], bits: int) -> NDArray[np.uint8]:
    """Give each element of so many bits a byte."""
    per_group = 8 // math.gcd(8, bits)
    width = per_group * bits // 8
    groups = np.pad(data, (0, -data.size % width)).reshape(-1, width)
    elements = np.empty((len(groups), per_group), np.uint8)
    for i in range(per_group):
        byte, shift = divmod(i * bits, 8)
        elements[:, i] = groups[:, byte] >> shift
        if shift + bits > 8:
            elements[:, i] |= groups[:, byte + 1] << (8 - shift)
    elements &= (1 << bits) - 1
    return elements.reshape(-1)


def _pack(elements: NDArray[np.uint8], bits: int) -> NDArray[np.uint8]:
    """Undo _unpack, for elements that fill whole bytes."""
    per_group = 8 // math.gcd(8, bits)
    columns = elements.reshape(-1, per_group) & ((1 << bits) - 1)
    groups = np.zeros((len(columns), per_group * bits // 8), np.uint8)
    for i in range(per_group):
        byte, shift = divmod(i * bits, 8)
        groups[:, byte] |= columns[:, i] << shift
        if shift + bits > 8:
            groups[:, byte + 1] |= columns[:, i] >> (8 - shift)
    return groups.reshape(-1)


class _Entry(NamedTuple):
    """A tensor as a file's header has it."""

    dtype: str
    shape: list[int]
    bits: int  # of an element


def _describe(name: str, tensor: Any) -> _Entry:
    is_torch = hasattr(tensor, "detach")
    kind = str(tensor.dtype).removeprefix("torch.") if is_torch else tensor.dtype.name
    if kind not in _DTYPES:
        raise Invalid(f"tensor {name!r} is {kind}, which safetensors cannot hold")
    dtype = _DTYPES[kind]
    shape = _unpaired(list(tensor.shape)) if kind == _F4_PAIR else list(tensor.shape)
    bits = _PACKED_BITS.get(dtype) or 8 * (tensor.element_size() if is_torch else tensor.itemsize)
    if bits * math.prod(shape) % 8:
        raise Invalid(f"tensor {name!r} is {dtype}{shape}, which does not fill whole bytes")
    return _Entry(dtype, shape, bits)


def _text(value: Any) -> str:
    """Return a string as it is, and anything else as JSON: safetensors takes only strings."""
    if isinstance(value, str):
        return value
    try:
        return json.dumps(value, sort_keys=True, ensure_ascii=False, default=lambda v: v.tolist())
    except (AttributeError, TypeError, ValueError) as e:
        raise Invalid(f"the metadata {value!r} is neither a string nor fit for JSON") from e


def _metadata(metadata: Mapping[str, Any]) -> dict[str, str]:
    texts = {_text(key): _text(value) for key, value in metadata.items()}
    if len(texts) < len(metadata):
        raise Invalid("two keys of the metadata are the same as strings")
    return dict(sorted(texts.items()))


def _to_bytes(tensor: Any, bits: int) -> memoryview:
    if 0 in tensor.shape:
        return memoryview(b"")
    if hasattr(tensor, "detach"):
        flat = tensor.detach().cpu().resolve_conj().resolve_neg().contiguous().reshape(-1)
        return memoryview(flat.view(importlib.import_module("torch").uint8).numpy())
    if tensor.dtype.byteorder == ">":
        tensor = tensor.astype(tensor.dtype.newbyteorder("<"))
    data = np.ascontiguousarray(tensor).reshape(-1).view(np.uint8)
    return (_pack(data, bits) if bits < 8 else data).data


def write_file(path: Path, tensors: Mapping[str, Any], metadata: Mapping[str, Any] | None = None) -> None:
    """Write a safetensors file whose bytes do not depend on the order of the mappings."""
    if "__metadata__" in tensors:
        raise Invalid("a tensor cannot be named '__metadata__'")
    arrays = {name: t if hasattr(t, "detach") else np.asarray(t) for name, t in tensors.items()}
    if len({str(name) for name in arrays}) < len(arrays):
        raise Invalid("two tensors' names are the same as strings")
    kinds = {name: _describe(name, t) for name, t in arrays.items()}
    # The format has no padding, so wide elements go first to keep all aligned.
    order = sorted(arrays, key=lambda name: (-kinds[name].bits, name))
    header: dict[str, Any] = {"__metadata__": _metadata(metadata)} if metadata else {}
    end = 0
    for name in order:
        dtype, shape, bits = kinds[name]
        start, end = end, end + bits * math.prod(shape) // 8
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": [start, end]}
    try:
        text = json.dumps(header, separators=(",", ":"), ensure_ascii=False).encode()
    except UnicodeEncodeError as e:
        raise Invalid("a tensor's name or the metadata is not valid Unicode") from e
    text += b" " * (-len(text) % 8)
    if len(text) > _MAX_HEADER:
        raise Invalid(f"the names and metadata take {len(text)} bytes; safetensors allows {_MAX_HEADER}")
    with path.open("wb") as f:
        f.write(struct.pack("<Q", len(text)) + text)
        for name in order:
            f.write(_to_bytes(arrays[name], kinds[name].bits))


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
