"""The cache of hdm's data files."""

import hashlib
import http.client
import os
import time
import urllib.request
import uuid
from pathlib import Path

BASE_URL = (
    "https://raw.githubusercontent.com/cran/hdm/"
    "82e5d709a5887ee593f720c27076fdc571940b13/data"
)
SHA256 = {
    "cps2012": "5f5b5f57a4a09139fb6a4d0055940be4b416f506aa53b7c920d0a6e2e89dea35",
    "GrowthData": "f6bba708918c5a12f70920411b06e8b7491524729d6161f7a6d38b251b002fa8",
    "pension": "5c279644a2cc19af43ad6e15d6f70eb7ec4868103855dc6dfbba5766a6e49970",
    "AJR": "40ab0af0fad2d153eb500bcd40ef5fe12ee906144eba96c6e503ac1589dc4b28",
    "EminentDomain": "528a94febb028c9591dc225c94b13ea23f198d8ca9ca5f1521d24a7978ab00f7",
    "BLP": "e023e99f2ef18a815e24bbfd5427f98a7a16ccb8776bda40a8130c4ae42d220c",
}
_MOST_BYTES = 2**24

Folder = str | os.PathLike[str] | None


def cached_file(
    name: str, data_home: Folder, download_if_missing: bool, timeout: float
) -> Path:
    """Return the path of a file whose digest has been checked."""
    folder = data_home or os.environ.get("SKHDM_DATA") or "~/skhdm_data"
    path = Path(folder).expanduser() / f"{name}.rda"
    if path.exists():
        if not _is_intact(name, path.read_bytes()):
            raise OSError(
                f"{path} has the wrong SHA-256 digest. Delete it to download it again."
            )
        return path
    if not download_if_missing:
        raise FileNotFoundError(f"{path} is missing, and download_if_missing is False.")
    url = f"{BASE_URL}/{path.name}"
    try:
        content = _download(url, timeout)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(
            f"Could not download {url} ({error}). If you are offline, fetch it "
            f"elsewhere and put it in {path.parent}, or point data_home or SKHDM_DATA "
            "at a folder that has it."
        ) from error
    if not _is_intact(name, content):
        raise OSError(f"{url} has the wrong SHA-256 digest, so it was not kept.")
    _write_atomically(path, content)
    return path


def _is_intact(name: str, content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256[name]


def _download(url: str, timeout: float) -> bytes:
    deadline, content = time.monotonic() + timeout, bytearray()
    with urllib.request.urlopen(url, timeout=timeout) as response:
        while len(content) < _MOST_BYTES and (piece := response.read1(2**16)):
            # The socket's own time-out never ends a download that trickles.
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
            content += piece
    return bytes(content)


def _write_atomically(path: Path, content: bytes) -> None:
    """Never leave part of a file under the real name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
