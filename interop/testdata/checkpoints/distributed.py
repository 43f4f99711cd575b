"""save DIR writes distributed checkpoints into DIR, and load DIR checks them."""

import sys
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp

torch.manual_seed(0)
states = {
    "mixed": {"embed": torch.randn(600, 500), "bias": torch.randn(7).bfloat16(), "step": 3},
    "equal": {f"w{i}": torch.randn(64, 64) for i in range(4)},
    "single": {"w": torch.randn(8)},
}
action, root = sys.argv[1:]
for name, state in states.items():
    folder = Path(root, name)
    if action == "save":
        dcp.save(state, checkpoint_id=folder)
        continue
    loaded = {key: torch.zeros_like(value) if torch.is_tensor(value) else 0 for key, value in state.items()}
    dcp.load(loaded, checkpoint_id=folder)
    torch.testing.assert_close(loaded, state, rtol=0, atol=0)
    print("loaded", name)
