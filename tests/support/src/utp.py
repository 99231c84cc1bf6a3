"""Seeds or fetches a file with libtorrent, over uTP alone.

utp.py ORIGINAL            seeds it
utp.py ORIGINAL DIR PEER   fetches a copy into DIR, and ends when every piece has the right hash
"""

import sys
import time
from pathlib import Path

import libtorrent

PORT = 6881


def main(original: Path, directory: Path, peer: str | None) -> None:
    files = libtorrent.file_storage()
    libtorrent.add_files(files, str(original))
    torrent = libtorrent.create_torrent(files)
    libtorrent.set_piece_hashes(torrent, str(original.parent))
    off = ["dht", "lsd", "upnp", "natpmp", "incoming_tcp", "outgoing_tcp"]
    session = libtorrent.session(
        {"listen_interfaces": f"0.0.0.0:{PORT}", "min_reconnect_time": 1}
        | {f"enable_{feature}": False for feature in off}
    )
    info = libtorrent.torrent_info(torrent.generate())
    handle = session.add_torrent({"ti": info, "save_path": str(directory)})
    while peer is None or not handle.status().is_seeding:
        if peer is not None and handle.status().num_peers == 0:
            handle.connect_peer((peer, PORT))
        time.sleep(0.2)


if __name__ == "__main__":
    match sys.argv[1:]:
        case [original]:
            main(Path(original), Path(original).parent, None)
        case [original, directory, peer]:
            main(Path(original), Path(directory), peer)
