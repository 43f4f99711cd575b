"""Needs PyTorch 2.8 or later with safetensors, and a daemon on TSWAP_REPO."""

import tempfile
import unittest
from pathlib import Path

import safetensors.torch
import torch

import tswap


class Torch2(unittest.TestCase):
    def assert_same(self, got, want):
        self.assertEqual(sorted(got), sorted(want))
        for name, tensor in want.items():
            self.assertEqual((got[name].dtype, got[name].shape), (tensor.dtype, tensor.shape), name)
            self.assertTrue(torch.equal(got[name].view(torch.uint8), tensor.view(torch.uint8)), name)

    def test_the_narrow_floats_agree_with_safetensors_and_with_torch_save(self):
        data = torch.arange(12, dtype=torch.uint8).reshape(3, 4)
        kinds = ["float8_e4m3fnuz", "float8_e5m2fnuz", "float8_e8m0fnu", "float4_e2m1fn_x2"]
        want = {kind: data.clone().view(getattr(torch, kind)) for kind in kinds}
        self.assert_same(tswap.load(tswap.save(want), framework="torch"), want)
        with tempfile.TemporaryDirectory() as folder:
            torch.save(want, Path(folder, "theirs.pt"))
            self.assert_same(tswap.load(tswap.add(Path(folder, "theirs.pt")), framework="torch"), want)
            pairs = {"w": want["float4_e2m1fn_x2"]}
            safetensors.torch.save_file(pairs, Path(folder, "theirs.safetensors"))
            self.assertEqual(tswap.add(Path(folder, "theirs.safetensors")), tswap.save(pairs))
