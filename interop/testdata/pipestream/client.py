"""A second PipeStream client, which shares no code with the Go one.

Its frames follow the draft. From docs/reference/pipestream.md it takes only what the draft
leaves open: the token's frame, and the metadata that counts a parent's children.

    client.py URL SESSION good|corrupt

It pushes one nested document, children before parents, checks each scope's digest,
and prints what it heard as JSON.
"""

import asyncio
import base64
import hashlib
import json
import os
import ssl
import struct
import sys
from dataclasses import dataclass, field
from itertools import count
from typing import cast
from urllib.parse import urlsplit

from aioquic.asyncio.client import connect
from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import ConnectionTerminated, QuicEvent, StreamDataReceived
from cryptography.hazmat.primitives.hashes import SHA256

STATUS, SCOPE_DIGEST, BARRIER, CAPABILITIES, CHECKPOINT, HELLO = 0x50, 0x54, 0x55, 0x80, 0x81, 0xC0
PENDING, COMPLETE, FAILED, ABANDONED = 0x1, 0x3, 0x4, 0xC


def varint(n: int) -> bytes:
    return bytes([n]) if n < 0x80 else bytes([n & 0x7F | 0x80]) + varint(n >> 7)


def proto(*fields: tuple[int, int | str | bytes]) -> bytes:
    out = b""
    for number, value in fields:
        if isinstance(value, int):
            out += varint(number << 3) + varint(value)
        else:
            data = value.encode() if isinstance(value, str) else value
            out += varint(number << 3 | 2) + varint(len(data)) + data
    return out


def variable(kind: int, body: bytes) -> bytes:
    return struct.pack(">BI", kind, len(body)) + body


def merkle_root(statuses: dict[int, int]) -> bytes:
    level = [hashlib.sha256(struct.pack(">IB", *pair)).digest() for pair in sorted(statuses.items())]
    while len(level) > 1:
        pairs = [level[i : i + 2] for i in range(0, len(level), 2)]
        level = [hashlib.sha256(b"".join(p)).digest() if len(p) == 2 else p[0] for p in pairs]
    return level[0]


@dataclass
class Entity:
    payload: bytes = b""
    layer: int = 0
    content_type: str = "application/octet-stream"
    metadata: dict[str, str] = field(default_factory=dict)
    children: list["Entity"] = field(default_factory=list)
    corrupt: bool = False


def document(corrupt: bool) -> Entity:
    deep = Entity(b"the bottom", corrupt=corrupt)
    for _ in range(6):
        deep = Entity(children=[deep])
    owner = base64.b64encode(proto((1, "lab"), (3, "read"))).decode()
    where = base64.b64encode(proto((1, "s3"), (2, "papers"), (3, "report.pdf"))).decode()
    return Entity(
        b"a cover page",
        content_type="text/plain",
        metadata={"pipestream.doc_id": "report", "pipestream.ownership": owner, "pipestream.storage": where},
        children=[
            Entity(bytes(range(256)) * 6000),
            Entity(b'{"embedding": [0.5]}', 1, "application/json", {"page": "1"}),
            Entity(b"key,value\n", 2, "text/csv"),
            Entity(proto((1, "type.example/Note"), (2, b"hello")), 3, "application/protobuf"),
            deep,
        ],
    )


class Originator(QuicConnectionProtocol):
    control: asyncio.StreamReader
    close_code: int | None = None

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, StreamDataReceived) and event.stream_id == 0:
            self.control.feed_data(event.data)
        elif isinstance(event, ConnectionTerminated):
            self.close_code = event.error_code
            self.control.feed_eof()

    def fingerprint(self) -> str:
        certificate = self._quic.tls._peer_certificate
        return certificate.fingerprint(SHA256()).hex() if certificate else ""

    def say(self, frame: bytes) -> None:
        self._quic.send_stream_data(0, frame)
        self.transmit()

    def dehydrate(self, e: Entity, entity_id: int, parent: int, scope: int, depth: int, scopes: "count[int]") -> None:
        metadata = dict(e.metadata)
        if e.children:
            below = next(scopes)
            metadata |= {"pipestream.children": str(len(e.children)), "pipestream.child_scope": str(below)}
            for child_id, child in reversed(list(enumerate(e.children, 1))):
                self.dehydrate(child, child_id, entity_id, below, depth + 1, scopes)
        self.say(struct.pack(">IIHH", STATUS << 24 | PENDING << 20 | depth << 15, entity_id, scope, 0))
        checksum = hashlib.sha256(e.payload + b"!" * e.corrupt).digest()
        header = proto(
            (1, entity_id), (2, parent), (3, scope), (4, e.layer), (5, e.content_type), (6, len(e.payload)),
            (7, checksum), *((8, proto((1, key), (2, value))) for key, value in metadata.items()),
        )  # fmt: skip
        stream = self._quic.get_next_available_stream_id(is_unidirectional=True)
        self._quic.send_stream_data(stream, struct.pack(">I", len(header)) + header + e.payload, end_stream=True)
        self.transmit()

    async def frame(self) -> tuple[int, bytes]:
        """Returns a frame's type, and what follows the type and any length."""
        kind = (await self.control.readexactly(1))[0]
        if kind >= 0x80:
            (size,) = struct.unpack(">I", await self.control.readexactly(4))
        else:
            size = {STATUS: 12, SCOPE_DIGEST: 68, BARRIER: 8}[kind] - 1
        return kind, await self.control.readexactly(size)


async def push(link: Originator, session: str, corrupt: bool) -> dict[str, object]:
    link.say(variable(CAPABILITIES, proto((1, 1), (2, 1), (3, 1))))
    link.say(variable(HELLO, proto((6, os.environ["TSWAP_TOKEN"]), (7, session))))
    if (await link.frame())[0] != CAPABILITIES:
        raise ValueError("the server did not start with its capabilities")
    link.dehydrate(document(corrupt), 1, 0, 0, 0, count(1))
    link.say(struct.pack(">BBHI", BARRIER, 0, 1, 1))
    checkpoint = proto((1, "the end"), (2, 1), (3, 2))
    link.say(variable(CHECKPOINT, checkpoint))

    statuses: dict[int, dict[int, int]] = {}
    digests, released = 0, False
    while (got := await link.frame()) != (CHECKPOINT, checkpoint + proto((5, 1))):
        kind, body = got
        if kind == STATUS and body[0] >> 4 in (COMPLETE, FAILED, ABANDONED):
            entity_id, scope = struct.unpack(">IH", body[3:9])
            statuses.setdefault(scope, {})[entity_id] = body[0] >> 4
        elif kind == SCOPE_DIGEST:
            scope, processed, succeeded, _, _, root = struct.unpack(">xHQQQQ32s", body)
            seen = statuses[scope]
            if (processed, succeeded, root) != (len(seen), list(seen.values()).count(COMPLETE), merkle_root(seen)):
                raise ValueError(f"the digest of scope {scope} is wrong")
            digests += 1
        elif kind == BARRIER:
            released = body == struct.pack(">BHI", 0x80, 1, 1)
    return {"status": statuses[0][1], "digests": digests, "released": released}


async def main(url: str, session: str, mode: str) -> None:
    door = urlsplit(url)
    # The fingerprint is checked in place of a chain, before the token is sent.
    configuration = QuicConfiguration(alpn_protocols=["pipestream/1"], verify_mode=ssl.CERT_NONE)
    host, port = door.hostname or "", door.port or 0
    async with connect(host, port, configuration=configuration, create_protocol=Originator) as protocol:
        link = cast(Originator, protocol)
        link.control = asyncio.StreamReader()
        if door.fragment != "sha256=" + link.fingerprint():
            raise ValueError("the certificate is not the one that the URL names")
        try:
            print(json.dumps(await push(link, session, mode == "corrupt")))
        except asyncio.IncompleteReadError:
            print(json.dumps({"closed": link.close_code}))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
