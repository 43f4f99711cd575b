"""Seeds or fetches one file with libtorrent, for the benchmark.

torrent.py make FILE TORRENT
torrent.py seed TORRENT FILE IP
torrent.py fetch TORRENT OUTPUT SEEDER_IP:PORT
"""

import os
import socket
import sys
from typing import Any

import libtorrent  # type: ignore[import-not-found]


def make(path: str, torrent: str) -> None:
    files = libtorrent.file_storage()
    libtorrent.add_files(files, path)
    creator = libtorrent.create_torrent(files, 1 << 20)
    libtorrent.set_piece_hashes(creator, os.path.dirname(path))
    with open(torrent, "wb") as out:
        out.write(libtorrent.bencode(creator.generate()))


def start() -> Any:
    """Returns a session with the settings for fast links, which looks for no peers."""
    # It listens on one device only. The newest is the long link.
    _, device = max(socket.if_nameindex())
    settings = libtorrent.high_performance_seed()
    settings.update(
        listen_interfaces=f"{device}:0",
        enable_dht=False,
        enable_lsd=False,
        enable_upnp=False,
        enable_natpmp=False,
        # uTP gives way to other traffic, and is the slower of the two.
        enable_outgoing_utp=False,
        alert_mask=libtorrent.alert.category_t.status_notification,
    )
    return libtorrent.session(settings)


def add(session: Any, torrent: str, path: str) -> Any:
    info = libtorrent.torrent_info(torrent)
    info.rename_file(0, os.path.basename(path))
    return session.add_torrent({"ti": info, "save_path": os.path.dirname(path), "flags": 0})


def wait(session: Any) -> None:
    session.wait_for_alert(100)
    session.pop_alerts()


def seed(torrent: str, path: str, ip: str) -> None:
    session = start()
    handle = add(session, torrent, path)
    while not handle.status().is_seeding:
        wait(session)
    print(f"{ip}:{session.listen_port()}", flush=True)
    while True:
        wait(session)


def fetch(torrent: str, path: str, seeder: str) -> None:
    session = start()
    handle = add(session, torrent, path)
    host, port = seeder.split(":")
    handle.connect_peer((host, int(port)))
    while not handle.status().is_seeding:
        wait(session)


if __name__ == "__main__":
    commands: dict[str, Any] = {"make": make, "seed": seed, "fetch": fetch}
    commands[sys.argv[1]](*sys.argv[2:])
