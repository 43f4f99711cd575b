# mypy: disable-error-code="import-not-found, import-untyped"
"""write_torch.py FOLDER: write checkpoints with the real PyTorch."""

import os
import sys
import zipfile
from typing import Any

import torch
from manifest import Manifest

DTYPES = {
    torch.bool: "BOOL",
    torch.uint8: "U8",
    torch.int8: "I8",
    torch.int16: "I16",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.float16: "F16",
    torch.bfloat16: "BF16",
    torch.float32: "F32",
    torch.float64: "F64",
    torch.complex64: "C64",
}

out = Manifest()


def expect(file: str, tensors: dict[str, Any], prefix: str = "") -> None:
    for name, t in tensors.items():
        data = None
        if t.numel() == 0:
            data = b""
        elif t.is_contiguous():
            data = t.detach().reshape(-1).view(torch.uint8).numpy().tobytes()
        out.add(file, prefix + name, DTYPES[t.dtype], t.shape, data)


def main() -> None:
    torch.manual_seed(1)
    shared = torch.randn(6, 8)
    odd = {name: (50 * torch.rand(5)).to(dtype) for dtype, name in DTYPES.items()}
    odd |= {
        "several blocks": torch.randn(700, 1000),
        "scalar": torch.tensor(2.5),
        "empty": torch.zeros(0, 3),
        "poids.é.重み": torch.nn.Parameter(torch.randn(3, 5)),
        "shared": shared,
        "tied": shared,
        "rows": shared[2:4],
    }
    for protocol in (2, 4):
        torch.save(odd, f"odd{protocol}.bin", pickle_protocol=protocol)
        expect(f"odd{protocol}.bin", odd)

    views = {"transposed": shared.t(), "column": shared[:, 1]}
    torch.save(views, "views.pt")
    expect("views.pt", views)

    net = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3))
    history = [torch.randn(2), torch.randn(3)]
    torch.save({"model": net.state_dict(), "loss": 0.5, "log": history}, "run.ckpt")
    expect("run.ckpt", net.state_dict(), "model.")
    expect("run.ckpt", {"log.0": history[0], "log.1": history[1]})
    torch.save(net, "module.pt")
    expect("module.pt", net.state_dict())
    torch.jit.save(torch.jit.script(net), "script.pt")
    expect("script.pt", net.state_dict())

    # These two are opaque: no tensors, and no warning.
    torch.save(odd, "legacy.pt", _use_new_zipfile_serialization=False)
    with (
        zipfile.ZipFile("run.ckpt") as source,
        zipfile.ZipFile("rezipped.pt", "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in source.namelist():
            copy.writestr(name, source.read(name))
    out.print()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    main()
