"""Uses unmodified huggingface_hub on the repo argv[1], and writes under argv[2]."""

import json
import shutil
import sys
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub import errors

repo, out = sys.argv[1], Path(sys.argv[2])
config = json.loads(Path(hub.hf_hub_download(repo, "config.json")).read_text())
assert config["hidden_size"] == 384, config
shutil.copytree(hub.snapshot_download(repo), out)

api = hub.HfApi()
commit = api.model_info(repo).sha
assert hub.hf_hub_download(repo, "config.json", subfolder="1_Pooling", revision=commit)
assert [f.size for f in api.get_paths_info(repo, ["model.safetensors"])] == [(out / "model.safetensors").stat().st_size]
assert "embeddings.word_embeddings.weight" in api.get_safetensors_metadata(repo).weight_map
for error, name, file, revision in [
    (errors.EntryNotFoundError, repo, "nope.json", None),
    (errors.RevisionNotFoundError, repo, "config.json", "v2"),
    (errors.RepositoryNotFoundError, "no/such", "config.json", None),
]:
    try:
        hub.hf_hub_download(name, file, revision=revision)
    except error:
        continue
    raise SystemExit(f"no {error.__name__}")
