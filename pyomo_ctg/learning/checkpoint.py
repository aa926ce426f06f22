"""Keep each label on disk as it arrives. Learning is deterministic, so a rerun finds them all."""

from __future__ import annotations

import hashlib
import os
import struct
import zlib
from pathlib import Path

import numpy as np

from pyomo_ctg.errors import ModelError

_MAGIC = b"pyomo-ctg checkpoint 1\n"
_HEAD = struct.Struct("<II")  # of a record: its length and its checksum
_KEY = 16


class Checkpoint:
    """An append-only file of results. A record that a kill cut short is dropped."""

    def __init__(self, path: str | os.PathLike, identity: str) -> None:
        self.path, self._identity = Path(path), identity
        self._rows: dict[bytes, np.ndarray] = {}
        content = self.path.read_bytes() if self.path.exists() else b""
        if not _MAGIC.startswith(content[: len(_MAGIC)]):
            raise ModelError(
                f"'{path}' is not a checkpoint, and is left alone. Choose another name."
            )
        end = len(_MAGIC)
        while end + _HEAD.size <= len(content):
            length, checksum = _HEAD.unpack_from(content, end)
            record = content[end + _HEAD.size : end + _HEAD.size + length]
            if len(record) <= _KEY or len(record) % 8 or zlib.crc32(record) != checksum:
                break
            self._rows[record[:_KEY]] = np.frombuffer(record[_KEY:], "<f8")
            end += _HEAD.size + length
        with open(self.path, "r+b" if content else "wb") as file:
            file.write(_MAGIC)
            file.truncate(end)

    def find(self, job: str, point: np.ndarray) -> np.ndarray | None:
        return self._rows.get(self._key(job, point))

    def add(self, job: str, points: np.ndarray, rows: np.ndarray) -> None:
        with open(self.path, "ab") as file:
            for point, row in zip(points, rows):
                record = self._key(job, point) + row.astype("<f8").tobytes()
                file.write(_HEAD.pack(len(record), zlib.crc32(record)) + record)

    def _key(self, job: str, point: np.ndarray) -> bytes:
        text = f"{self._identity}\n{job}\n".encode() + point.tobytes()
        return hashlib.blake2b(text, digest_size=_KEY).digest()
