# mypy: disable-error-code="import-not-found, import-untyped"
"""write.py FAMILY FOLDER: write model files with the real libraries."""

import io
import json
import os
import struct
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import onnx
import safetensors
import safetensors.numpy
from manifest import Manifest

Arrays = dict[str, Any]

DTYPES = {
    "bool": "BOOL",
    "uint8": "U8",
    "int8": "I8",
    "int16": "I16",
    "int32": "I32",
    "int64": "I64",
    "float16": "F16",
    "float32": "F32",
    "float64": "F64",
}
HUGE = 2**32 + 4096

rng = np.random.default_rng(1)
out = Manifest()


def normal(*shape: int, dtype: str = "float32") -> Any:
    return (100 * rng.standard_normal(shape)).astype(dtype)


def odd_arrays() -> Arrays:
    return {
        "several blocks": normal(700, 1000),
        "scalar": np.array(2.5, dtype="float64"),
        "empty": normal(0, 3),
        "poids.é.重み": normal(3, 5, dtype="float16"),
        "three bytes": normal(3, dtype="int8"),
        "ids": normal(2, 3, 4, dtype="int64"),
    }


def expect(file: str, arrays: Arrays, *, plain: bool = True) -> None:
    for name, a in arrays.items():
        out.add(file, name, DTYPES[a.dtype.name], a.shape, a.tobytes("A"), plain=plain)


def save(file: str, arrays: Arrays) -> None:
    safetensors.numpy.save_file(arrays, file, metadata={"format": "pt", "é": "{"})
    expect(file, arrays)


def header(entries: dict[str, tuple[str, list[int], int, int]]) -> bytes:
    """Make a header as other writers do: unpadded, and in the order given."""
    text = json.dumps(
        {
            name: {"data_offsets": [start, end], "shape": shape, "dtype": dtype}
            for name, (dtype, shape, start, end) in entries.items()
        }
    ).encode()
    return struct.pack("<Q", len(text)) + text


def write_safetensors() -> None:
    save("odd.safetensors", odd_arrays() | {d: normal(7, dtype=d) for d in DTYPES})
    save("no tensors.safetensors", {})

    unpadded = header({"späť": ("BF16", [2], 3, 7), "early": ("U8", [3], 0, 3)})
    assert len(unpadded) % 8 != 0
    Path("unordered.bin").write_bytes(unpadded + b"abcdefg")
    for name, t in safetensors.deserialize(unpadded + b"abcdefg"):
        out.add("unordered.bin", name, t["dtype"], t["shape"], bytes(t["data"]))

    future = header({"w": ("F3_E1M1", [8], 0, 3)})
    Path("future.safetensors").write_bytes(future + b"xyz")
    out.add("future.safetensors", "w", "F3_E1M1", [8], b"xyz", plain=False)


def write_many() -> None:
    save("many.safetensors", {f"t.{i}": normal(4) for i in range(50_000)})


def write_shards() -> None:
    weight_map: dict[str, str] = {}
    for shard in range(3):
        file = f"model-{shard + 1:05}-of-00003.safetensors"
        arrays = {
            f"model.layers.{layer}.{part}.weight": normal(31, 9, dtype=dtype)
            for layer in range(6 * shard, 6 * shard + 6)
            for part, dtype in (("mlp", "float16"), ("norm", "float32"))
        }
        save(file, arrays)
        weight_map |= dict.fromkeys(arrays, file)
    index = json.dumps({"weight_map": weight_map})
    Path("model.safetensors.index.json").write_text(index)


class SparseFile(io.FileIO):
    """Leaves a hole in place of a long run of zeros."""

    def write(self, data: Any) -> int:
        if len(data) > 4096 and data == bytes(len(data)):
            self.seek(len(data), os.SEEK_CUR)
            return len(data)
        return super().write(data)


def write_huge() -> None:
    after = normal(4)
    with Path("huge.safetensors").open("wb") as f:
        entries = {
            "huge": ("U8", [HUGE], 0, HUGE),
            "after": ("F32", [4], HUGE, HUGE + 16),
        }
        f.write(header(entries))
        f.seek(HUGE, os.SEEK_CUR)
        f.write(after.tobytes())
    with safetensors.safe_open("huge.safetensors", "numpy") as loaded:
        expect("huge.safetensors", {"after": loaded.get_tensor("after")})
    with SparseFile("huge.npz", "w") as sparse:
        np.savez(sparse, huge=np.zeros(HUGE, "uint8"), after=after)
    expect("huge.npz", {"after": np.load("huge.npz")["after"]})
    for file in ("huge.safetensors", "huge.npz"):
        out.add(file, "huge", "U8", [HUGE], None)


def finish_gguf(writer: Any, arrays: Arrays) -> None:
    for name, a in arrays.items():
        writer.add_tensor(name, a)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def write_gguf() -> None:
    writer = gguf.GGUFWriter("odd.gguf", "llama")
    writer.add_custom_alignment(64)
    writer.add_token_list([f"токен{i}" for i in range(120_000)])
    writer.add_token_scores([0.5] * 120_000)
    writer.add_array("nested", [[1, 2], [3]])
    arrays = odd_arrays()
    finish_gguf(writer, arrays)
    expect("odd.gguf", arrays)

    # Q8_1 and the types after MXFP4 are cut with the padding that follows them.
    writer = gguf.GGUFWriter("quantised.gguf", "llama")
    for kind, (weights, size) in gguf.GGML_QUANT_SIZES.items():
        blocks = rng.integers(256, size=(3, 5 * size), dtype="uint8")
        writer.add_tensor(kind.name, blocks, raw_dtype=kind)
        data = blocks.tobytes()
        if kind.name == "Q8_1" or kind > gguf.GGMLQuantizationType.MXFP4:
            data += bytes(-len(data) % 32)
        shape = [3, 5 * weights]
        out.add("quantised.gguf", kind.name, kind.name, shape, data, plain=weights == 1)
    finish_gguf(writer, {})

    writer = gguf.GGUFWriter("big.gguf", "llama", endianess=gguf.GGUFEndian.BIG)
    swapped = normal(5, 3)
    expect("big.gguf", {"w": swapped.astype(">f4")}, plain=False)
    finish_gguf(writer, {"w": swapped})

    writer = gguf.GGUFWriter("split.gguf", "llama", split_max_tensors=2, small_first_shard=True)
    finish_gguf(writer, {f"blk.{i}.attn_q.weight": normal(9, 9) for i in range(5)})
    parts = sorted(Path().glob("split-*-of-00004.gguf"))
    assert len(parts) == 4
    for part in parts:
        expect(part.name, {t.name: t.data for t in gguf.GGUFReader(part).tensors})


def write_numpy() -> None:
    arrays = odd_arrays()
    np.savez("stored.npz", **arrays)
    expect("stored.npz", arrays)
    np.savez_compressed("deflated.npz", **arrays)
    for name, a in arrays.items():
        out.add("deflated.npz", name, DTYPES[a.dtype.name], a.shape, None)

    for version in (1, 2, 3):
        a = normal(6, 7)
        with Path(f"v{version}.npy").open("wb") as f:
            np.lib.format.write_array(f, a, version=(version, 0))
        expect(f"v{version}.npy", {"arr_0": a})
    for file, a in (
        ("fortran.npy", np.asfortranarray(normal(3, 4))),
        ("big-endian.npy", normal(3, dtype=">i4")),
    ):
        np.save(file, a)
        expect(file, {"arr_0": a}, plain=False)
    for file, dtype, a in (
        ("text.npy", "<U3", np.array(["a", "重みs"])),
        ("time.npy", "<M8[ns]", np.array([1, 2], "M8[ns]")),
        ("rows.npy", "structured", np.ones(2, [("shape", "f4", (2,)), ("é", "u1")])),
    ):
        np.save(file, a)
        out.add(file, "arr_0", dtype, a.shape, a.tobytes(), plain=False)
    np.save("objects.npy", np.array([{}, None]))
    out.add("objects.npy", "arr_0", "|O", [2], None)


def onnx_model(initializers: list[Any]) -> Any:
    x, y = (onnx.helper.make_tensor_value_info(n, 1, [1]) for n in "xy")
    node = onnx.helper.make_node("Identity", ["x"], ["y"])
    graph = onnx.helper.make_graph([node], "g", [x], [y], initializers)
    model = onnx.helper.make_model(graph, producer_name="test", doc_string="." * 5000)
    onnx.checker.check_model(model)
    return model


def write_onnx() -> None:
    arrays = odd_arrays() | {d: normal(7, dtype=d) for d in DTYPES}
    tensors = [onnx.numpy_helper.from_array(a, name) for name, a in arrays.items()]
    floats = normal(2, 3)
    tensors += [
        onnx.helper.make_tensor("floats", onnx.TensorProto.FLOAT, [2, 3], floats),
        onnx.helper.make_tensor("varints", onnx.TensorProto.INT64, [2], [1, -1]),
        onnx.helper.make_tensor("strings", onnx.TensorProto.STRING, [1], [b"a"]),
    ]
    onnx.save(onnx_model(tensors), "odd.onnx")
    expect("odd.onnx", arrays | {"floats": floats})
    out.add("odd.onnx", "varints", "I64", [2], None)
    out.add("odd.onnx", "strings", "STRING", [1], None)

    model = onnx_model([onnx.numpy_helper.from_array(normal(40, 40), "w")])
    onnx.save(model, "external.onnx", save_as_external_data=True, location="weights")
    out.add("external.onnx", "w", "F32", [40, 40], b"", plain=False)


FAMILIES = {
    "safetensors": write_safetensors,
    "many": write_many,
    "shards": write_shards,
    "huge": write_huge,
    "gguf": write_gguf,
    "numpy": write_numpy,
    "onnx": write_onnx,
}

if __name__ == "__main__":
    os.chdir(sys.argv[2])
    FAMILIES[sys.argv[1]]()
    out.print()
