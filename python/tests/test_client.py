"""Runs the installed package against real daemons. It needs `tswap` on the PATH."""

import hashlib
import http.server
import json
import os
import signal
import subprocess
import tempfile
import threading
import time
import unittest
import unittest.mock
from pathlib import Path
from unittest import mock

import ml_dtypes
import numpy as np
import safetensors.numpy

import tswap


def run(repo, *args):
    return subprocess.check_output(["tswap", "--repo", repo, "--network", "private", *args], text=True).strip()


class Node(tswap.Client):
    def __init__(self, repo, *flags):
        super().__init__(repo)
        self.repo = repo
        self.daemon = subprocess.Popen(
            ["tswap", "--repo", repo, "--network", "private", "daemon", "--listen", "/ip4/127.0.0.1/tcp/0", *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        unittest.addModuleCleanup(self.stop)
        assert self.daemon.stdout.readline().startswith(b"ready")
        self.addr = json.loads(run(repo, "id", "--json"))["addrs"][0]

    def stop(self):
        self.daemon.terminate()
        self.daemon.wait()
        self.daemon.stdout.close()


def setUpModule():
    global work, seeder, fetcher
    folder = tempfile.TemporaryDirectory()
    unittest.addModuleCleanup(folder.cleanup)
    work = Path(folder.name)
    os.chdir(work)
    os.environ["TSWAP_REPO"] = str(work / "fetcher")
    seeder = Node(work / "seeder")
    fetcher = Node(work / "fetcher", "--peer", seeder.addr)


rng = np.random.default_rng(1)


def layers(size):
    names = ["model.embed_tokens.weight", *(f"model.layers.{i}.weight" for i in range(12)), "lm_head.weight"]
    return {name: rng.normal(size=size // (1 + i % 3 * 50)).astype(ml_dtypes.bfloat16) for i, name in enumerate(names)}


class DaemonTest(unittest.TestCase):
    def test_a_frozen_daemon_fails_the_call(self):
        node = Node(work / "frozen")
        node.daemon.send_signal(signal.SIGSTOP)
        self.addCleanup(node.daemon.send_signal, signal.SIGCONT)
        with mock.patch("tswap._api._PING_SECONDS", 0.1), self.assertRaisesRegex(tswap.NoDaemon, "stopped answering"):
            node.add(__file__)

    def test_a_guard_that_the_daemon_lacks_fails_the_call(self):
        node = Node(work / "unguarded")
        run(node.repo, "swarm-key", "create")
        with self.assertRaisesRegex(tswap.Error, "has a swarm key, but the daemon"):
            node.add(__file__)


class Case(unittest.TestCase):
    def assert_same(self, got, want):
        self.assertEqual(sorted(got), sorted(want))
        for name, array in want.items():
            self.assertEqual((got[name].dtype.name, got[name].shape), (array.dtype.name, array.shape), name)
            self.assertTrue(np.array_equal(got[name], array), name)


class Weights(Case):
    def test_every_dtype_and_layout_round_trips_between_nodes(self):
        kinds = ["bool", "u1", "i2", "i8", "f2", "f4", "f8", "c8", ml_dtypes.bfloat16, ml_dtypes.float8_e4m3fn]
        want = {np.dtype(kind).name: rng.integers(0, 9, (3, 5)).astype(kind) for kind in kinds}
        want |= {"scalar": np.array(1.5), "empty": np.zeros((0, 4), "f4"), "模型": np.arange(6).reshape(2, 3).T}
        want["big-endian"] = np.arange(4, dtype=">i4")
        cid = seeder.save(want)
        self.assertEqual(cid, seeder.save(dict(reversed(want.items()))))
        got = tswap.load(cid)
        self.assert_same(got, want)
        got["float32"] += 1  # the arrays are the caller's

    def test_it_agrees_with_the_safetensors_library_and_the_command_line(self):
        want = {"a": rng.normal(size=(300, 1000)).astype("f4"), "b": np.arange(7, dtype="u1")}
        seen = []
        path = tswap.get(seeder.save(want, metadata={"k": "v"}), "saved.safetensors", progress=seen.append)
        self.assert_same(safetensors.numpy.load_file(path), want)
        self.assertEqual((path, seen[-1].done), (Path.cwd() / "saved.safetensors", path.stat().st_size))
        safetensors.numpy.save_file(want, "theirs.safetensors")
        cid = seeder.add("theirs.safetensors", in_place=True)
        self.assertEqual(cid, run(work / "cli", "add", "-q", "theirs.safetensors"))
        self.assert_same(tswap.load(cid, tensors="b", peers=seeder.addr), {"b": want["b"]})
        self.assertEqual([t["shape"] for t in tswap.inspect(cid)], [[300, 1000], [7]])

    def test_the_narrow_floats_round_trip_and_the_safetensors_library_names_them(self):
        kinds = {"F8_E4M3FNUZ": "float8_e4m3fnuz", "F8_E5M2FNUZ": "float8_e5m2fnuz", "F4": "float4_e2m1fn"}
        kinds |= {"F6_E2M3": "float6_e2m3fn", "F6_E3M2": "float6_e3m2fn"}
        values = np.array([[0.5, 1, -6, 3], [0, -1.5, 4, 2]])
        want = {name: values.astype(getattr(ml_dtypes, kind)) for name, kind in kinds.items()}
        cid = seeder.save(want)
        self.assert_same(tswap.load(cid), want)
        theirs = dict(safetensors.deserialize(tswap.get(cid, "narrow.safetensors").read_bytes()))
        self.assertEqual({t["dtype"]: t["shape"] for t in theirs.values()}, {name: [2, 4] for name in kinds})
        self.assertEqual(theirs["F4"]["data"].hex(), "215fb046")
        with self.assertRaisesRegex(tswap.Invalid, "whole bytes"):
            tswap.save({"odd": want["F4"][0, :3]})

    def test_wide_complex_numbers_load_from_numpy_files(self):
        want = np.array([1 + 2j, 3j])
        np.save("complex.npy", want)
        self.assert_same(tswap.load(tswap.add("complex.npy")), {"arr_0": want})

    def test_metadata_of_any_kind_gives_a_file_that_safetensors_opens(self):
        given = {"step": 3, "loss": np.float32(0.5), "done": True, "betas": [1, 2], "run": "a", 7: None}
        want = {"step": "3", "loss": "0.5", "done": "true", "betas": "[1, 2]", "run": "a", "7": "null"}
        cid = seeder.save({"w": np.ones(2), "b": np.ones(1)}, metadata=given)
        self.assertEqual(tswap.metadata(cid), {"": want})
        with safetensors.safe_open(tswap.get(cid, "meta.safetensors"), "np") as f:
            self.assertEqual(f.metadata(), want)
        with safetensors.safe_open(tswap.get(cid, "meta-part.safetensors", tensors="w"), "np") as f:
            self.assertEqual(f.metadata(), want | {"format": "pt"})
        for bad in [{"f": print}, {"a": "\ud800"}, {1: "a", "1": "b"}]:
            with self.assertRaises(tswap.Invalid):
                tswap.save({"w": np.ones(2)}, metadata=bad)

    def test_a_missing_shard_is_a_warning(self):
        Path("half").mkdir()
        safetensors.numpy.save_file({"w": np.ones(2)}, "half/model-00001-of-00002.safetensors")
        with self.assertWarnsRegex(UserWarning, "model-00002-of-00002"):
            cid = tswap.add("half")
        for call in (tswap.inspect, tswap.load):
            with self.assertWarnsRegex(UserWarning, "model-00002-of-00002"):
                call(cid)

    def test_add_takes_a_model_on_a_hub(self):
        Path("hosted").mkdir()
        Path("hosted/config.json").write_text("{}")
        blob = hashlib.sha1(b"blob 2\0{}").hexdigest()

        class Hub(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                body = {}
                if "/revision/" in self.path:
                    body = {"sha": "a" * 40}
                elif "/tree/" in self.path:
                    body = [{"type": "file", "path": "config.json", "size": 2, "oid": blob}]
                self.send_response(200 if self.headers["Authorization"] == "Bearer secret" else 401)
                self.end_headers()
                self.wfile.write(json.dumps(body).encode())

            def log_message(self, *args):
                pass

        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub)
        threading.Thread(target=server.serve_forever).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)
        hub = f"http://127.0.0.1:{server.server_port}"
        with unittest.mock.patch.dict(os.environ, HF_ENDPOINT=hub, HF_TOKEN=" secret\n"):
            cids = {tswap.add("hf://org/model"), tswap.add(hub + "/org/model/tree/main")}
            self.assertIn("org/model", run(fetcher.repo, "pin", "ls"))
            self.assertEqual(cids, {run(work / "cli", "add", "-q", hub + "/org/model"), tswap.add("hosted")})
            os.environ["HF_TOKEN"] = "wrong"
            with self.assertRaisesRegex(tswap.Error, "401"):
                tswap.add("hf://org/model")

    def test_stream_yields_in_layer_order_unless_rules_say_otherwise(self):
        want = layers(700_000)
        cid = seeder.save(want)
        self.assertEqual([name for name, _ in tswap.stream(cid, deadline=30)], list(want))
        rules = [tswap.Rule("lm_head.*", priority=300, after="*.11.*")]
        names = [name for name, _ in tswap.stream(cid, rules=rules)]
        self.assertEqual(names[:2], ["model.layers.11.weight", "lm_head.weight"])

    def test_stream_yields_before_the_rest_has_come_and_closing_it_stops_the_fetch(self):
        slow = Node(work / "slow", "--upload-limit", "500kB")
        stream = tswap.stream(slow.save({f"layers.{i}": rng.random(10_000) for i in range(400)}), peers=slow.addr)
        self.assertEqual(next(stream)[0], "layers.0")
        stream.close()
        while (last := max(json.loads(run(fetcher.repo, "sessions", "--json"))["sessions"], key=lambda s: s["id"]))[
            "state"
        ] == "active":
            time.sleep(0.02)
        self.assertEqual(last["state"], "cancelled")

    def test_get_replaces_excludes_warns_and_keeps_to_the_umask(self):
        versions = []
        for i, weights in enumerate(["model.safetensors", "shard.safetensors"]):
            Path(f"version{i}").mkdir()
            for name in (weights, "config.json", "notes.md"):
                Path(f"version{i}", name).write_text(str(i))
            versions.append(seeder.add(f"version{i}"))
        before = os.umask(0o077)
        try:
            out = seeder.get(versions[0], "followed")
        finally:
            os.umask(before)
        self.assertEqual((out / "config.json").stat().st_mode & 0o777, 0o600)
        with self.assertRaisesRegex(tswap.Exists, "replace=True"):
            seeder.get(versions[1], out)
        with self.assertWarnsRegex(UserWarning, "model.safetensors"):
            seeder.get(versions[1], out, force=True)
        seeder.get(versions[1], out, replace=True, exclude="*.md")
        self.assertEqual(sorted(os.listdir(out)), ["config.json", "shard.safetensors"])
        with self.assertRaisesRegex(tswap.Invalid, "not a local path"):
            seeder.get(versions[1], Path("s3://bucket/m"))

    def test_errors_carry_the_nodes_message(self):
        cid = seeder.save({"weight": np.ones(3)})
        Path("taken").write_text("mine")
        missing = "bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq"
        for kind, text, call in [
            (tswap.Invalid, "is not a CID", lambda: tswap.load("nonsense")),
            (tswap.NotFound, 'the nearest are "weight"', lambda: tswap.load(cid, "wieght")),
            (tswap.Exists, "already exists", lambda: tswap.get(cid, "taken")),
            (tswap.Unavailable, "block " + missing, lambda: tswap.get(missing, timeout=0.5)),
            (tswap.Invalid, "cannot hold", lambda: tswap.save({"text": np.array(["a"])})),
            (tswap.NoDaemon, "tswap daemon", lambda: tswap.Client(work / "nowhere").load(cid)),
        ]:
            with self.assertRaises(kind) as caught:
                call()
            self.assertIn(text, str(caught.exception))


class Gradients(Case):
    def test_the_mean_is_numpys(self):
        # The large tensor does not fit in a frame.
        parts = [
            {"large": rng.normal(size=(1100, 1000)).astype("f4"), "wide": rng.normal(size=5), "mixed": mixed}
            for mixed in (rng.normal(size=99).astype(ml_dtypes.bfloat16), (rng.normal(size=99) * 1e-4).astype("f2"))
        ]
        for _ in range(2):
            seeder.send_gradients(parts[0], 1, 3, to=fetcher.addr)
        tswap.send_gradients(parts[1], 1, 29, to=fetcher.addr)
        self.assertEqual(sorted(g["batch_size"] for g in tswap.list_gradients(1)), [3, 29])
        want = {name: np.average([p[name].astype("f8") for p in parts], axis=0, weights=[3, 29]) for name in parts[0]}
        want = {name: mean if name == "wide" else mean.astype("f4") for name, mean in want.items()}
        self.assert_same(tswap.aggregate(1, senders=2, remove=True), want)
        self.assertEqual(tswap.list_gradients(1), [])

    def test_refusals_name_the_cause(self):
        with self.assertRaisesRegex(tswap.Error, "only from the peers that it names"):
            tswap.send_gradients({"w": np.ones(2)}, 2, 1, to=seeder.addr)
        seeder.send_gradients({"w": np.array([1, np.nan])}, 2, 1, to=fetcher.addr)
        with self.assertRaisesRegex(tswap.Error, 'tensor "w" from 12D3.* has NaN at element 1'):
            tswap.aggregate(2)
        tswap.remove_gradients(2)
