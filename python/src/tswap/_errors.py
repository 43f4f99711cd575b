"""What calls raise. An error's text is the node's own message."""


class Error(Exception):
    """A call failed."""


class NoDaemon(Error):
    """No daemon runs on the repo, or it went away during the call."""


class Invalid(Error, ValueError):
    """An argument is malformed."""


class NotFound(Error, LookupError):
    """There is no such path, file or tensor."""


class Exists(Error):
    """The output is in the way."""


class Unavailable(Error):
    """No peer gave what was needed in time."""


def from_node(code: str, message: str) -> Error:
    kinds = {
        "invalid": Invalid,
        "not_found": NotFound,
        "exists": Exists,
        "unavailable": Unavailable,
        "closed": NoDaemon,
    }
    return kinds.get(code, Error)(message)
