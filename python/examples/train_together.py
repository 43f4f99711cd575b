"""Three nodes train one small model, each on data that the others never see.

It needs `tswap` on the PATH, and starts three daemons on loopback.
"""

from __future__ import annotations

import json
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import tswap

NODES, STEPS, FEATURES, RATE = 3, 30, 16, 0.2


def identity(repo: Path) -> dict[str, list[str]]:
    return dict(json.loads(subprocess.check_output(["tswap", "--repo", repo, "--network", "private", "id", "--json"])))


def start(stack: ExitStack, repo: Path, others: list[Path]) -> None:
    """Start a daemon that takes gradients from the others."""
    command = ["tswap", "--repo", str(repo), "--network", "private", "daemon", "--listen", "/ip4/127.0.0.1/tcp/0"]
    for other in others:
        command += ["--peer", f"/p2p/{identity(other)['id']}"]
    daemon = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
    stack.callback(daemon.terminate)
    if daemon.stdout is None or not daemon.stdout.readline().startswith(b"ready"):
        raise SystemExit(f"the daemon on {repo} did not start")


def train(rank: int, repo: Path, others: list[Path]) -> None:
    node, to = tswap.Client(repo), [identity(other)["addrs"][0] for other in others]
    truth = np.random.default_rng(0).normal(size=FEATURES)
    x = np.random.default_rng(1 + rank).normal(size=(50 * (1 + rank), FEATURES))
    y, weights = x @ truth, np.zeros(FEATURES)
    for step in range(STEPS + 1):
        error = x @ weights - y
        if rank == 0 and step % 5 == 0:
            print(f"step {step:2}: loss {np.mean(error**2):.6f}")
        node.send_gradients({"weights": x.T @ error / len(x)}, step, len(x), to=to, keep=True)
        weights -= RATE * node.aggregate(step, senders=NODES, remove=True)["weights"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        repos = [Path(folder, str(rank)) for rank in range(NODES)]
        others = [[other for other in repos if other != repo] for repo in repos]
        for repo, peers in zip(repos, others, strict=True):
            start(stack, repo, peers)
        with ThreadPoolExecutor(NODES) as pool:
            list(pool.map(train, range(NODES), repos, others))


if __name__ == "__main__":
    main()
