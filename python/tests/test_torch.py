"""Needs torch, and a daemon on TSWAP_REPO."""

import unittest

import torch

import tswap


class Torch(unittest.TestCase):
    def test_a_state_dict_round_trips_in_bf16(self):
        model = torch.nn.Sequential(torch.nn.Linear(5, 7), torch.nn.BatchNorm1d(7)).to(torch.bfloat16)
        want = {**model.state_dict(), "view": model[0].weight.t(), "empty": torch.zeros(0, 2)}
        cid = tswap.save(want)
        got = tswap.load(cid, framework="torch")
        self.assertEqual(sorted(got), sorted(want))
        for name, tensor in want.items():
            self.assertEqual(got[name].dtype, tensor.dtype, name)
            self.assertTrue(torch.equal(got[name], tensor), name)
        as_numpy = tswap.load(cid, "view")["view"]
        self.assertEqual(as_numpy.astype("f4").tolist(), want["view"].float().tolist())
