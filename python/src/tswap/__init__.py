"""Load and save model weights by CID, through a local tswap daemon.

    import tswap

    weights = tswap.load("bafy...", tensors="model.layers.0.*")
    cid = tswap.save(weights)

These functions are the methods of a `Client` for the default repo.
"""

from ._client import Client, Progress, Rule
from ._errors import Error, Exists, Invalid, NoDaemon, NotFound, Unavailable

_default = Client()
add = _default.add
get = _default.get
inspect = _default.inspect
metadata = _default.metadata
load = _default.load
stream = _default.stream
save = _default.save
send_gradients = _default.send_gradients
list_gradients = _default.list_gradients
aggregate = _default.aggregate
remove_gradients = _default.remove_gradients

__all__ = [
    "Client",
    "Error",
    "Exists",
    "Invalid",
    "NoDaemon",
    "NotFound",
    "Progress",
    "Rule",
    "Unavailable",
    "add",
    "aggregate",
    "get",
    "inspect",
    "list_gradients",
    "load",
    "metadata",
    "remove_gradients",
    "save",
    "send_gradients",
    "stream",
]
