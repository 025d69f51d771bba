"""The checkpoint file: a line of JSON, and then a record for each block. See docs/many-problems.md."""

import contextlib
import json
import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxfr._src.results.storage import FilePath, replacing

FORMAT, VERSION = "jaxfr.map", 1
NUMBER_BYTES, CHECKSUM_BYTES = 8, 4
MOST_HEADER_BYTES = 2**24  # far more than any header, and it keeps a large foreign file out of memory
SYNC_SECONDS = 5.0  # a killed process loses no record; a power cut loses those since the last sync


def create(path: FilePath, header: dict[str, Any], blocks: Iterable[tuple[int, bytes]]) -> None:
    with replacing(path) as file:
        file.write(json.dumps({"format": FORMAT, "version": VERSION, **header}).encode() + b"\n")
        file.writelines(_record(*block) for block in blocks)


def read_header(path: FilePath) -> dict[str, Any] | None:
    """None if there is no file, or an empty one."""
    if not os.path.exists(path) or not os.path.getsize(path):
        return None
    with open(path, "rb") as file:
        line = file.readline(MOST_HEADER_BYTES)
    with contextlib.suppress(json.JSONDecodeError, UnicodeDecodeError, TypeError, KeyError):
        header = json.loads(line)
        if header["format"] == FORMAT and header["version"] > VERSION:
            raise ValueError(
                f"{path} has format version {header['version']}, newer than the {VERSION} that this "
                "jaxfr reads. Upgrade jaxfr."
            )
        if header["format"] == FORMAT and header["block_size"] >= 1 and line.endswith(b"\n"):
            return header
    raise ValueError(f"{path} is damaged, or is not a checkpoint of jaxfr.map. Choose a new path.")


def read_records(path: FilePath, block_bytes: int) -> Iterator[tuple[int, bytes]]:
    """Each whole, sound record. Records have one length, so a damaged one spoils no other."""
    length = NUMBER_BYTES + block_bytes + CHECKSUM_BYTES
    with open(path, "rb") as file:
        file.readline()
        while len(record := file.read(length)) == length:
            body = record[:-CHECKSUM_BYTES]
            if _checksum(body) == record[-CHECKSUM_BYTES:]:
                yield int.from_bytes(body[:NUMBER_BYTES], "little"), body[NUMBER_BYTES:]


@contextlib.contextmanager
def appending(path: FilePath, block_bytes: int) -> Iterator[Callable[[int, bytes], None]]:
    """A function that adds a record. No whole record is ever written over."""
    length = NUMBER_BYTES + block_bytes + CHECKSUM_BYTES
    with open(path, "rb") as header:
        start = len(header.readline())
    with open(path, "ab", buffering=0) as file:
        synced = time.monotonic()

        def append(block: int, packed: bytes) -> None:
            nonlocal synced
            unwritten = memoryview(_record(block, packed))
            with _naming(path):
                end = file.seek(0, os.SEEK_END)
                if torn := (end - start) % length:
                    file.truncate(end - torn)
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
                if time.monotonic() - synced > SYNC_SECONDS:
                    os.fsync(file.fileno())
                    synced = time.monotonic()

        yield append
        with _naming(path):
            os.fsync(file.fileno())


@contextlib.contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = "The blocks saved so far are intact, and the same call resumes from them."
        raise type(error)(error.errno, f"Cannot write {path}: {error.strerror or error}. {advice}") from error


def _record(block: int, packed: bytes) -> bytes:
    body = block.to_bytes(NUMBER_BYTES, "little") + packed
    return body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(CHECKSUM_BYTES, "little")
