"""Keep each label on disk as it arrives. Learning is deterministic, so a rerun finds them all."""

from __future__ import annotations

import hashlib
import os
import struct
import zlib
from pathlib import Path

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.learning.oracles.spec import OracleSpec
from pyomo_ctg.learning.queries import Answers, Queries

_MAGIC = b"pyomo-ctg checkpoint 1\n"
_PREFIX = struct.Struct("<II")  # of a record: its length and its checksum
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
        while end + _PREFIX.size <= len(content):
            length, checksum = _PREFIX.unpack_from(content, end)
            record = content[end + _PREFIX.size : end + _PREFIX.size + length]
            if len(record) <= _KEY or len(record) % 8 or zlib.crc32(record) != checksum:
                break
            self._rows[record[:_KEY]] = np.frombuffer(record[_KEY:], "<f8")
            end += _PREFIX.size + length
        with open(self.path, "r+b" if content else "wb") as file:
            file.write(_MAGIC)
            file.truncate(end)

    def recall(self, spec: OracleSpec, queries: Queries) -> tuple[Answers, np.ndarray]:
        """The answers that are kept, among failures, and the numbers of the other queries."""
        found, missing = Answers.failed(queries, spec.moves), []
        ends = np.cumsum([1, 1, spec.moves, queries.points.shape[1]])
        for i, key in enumerate(self._keys(spec, queries)):
            if key not in self._rows:
                missing.append(i)
                continue
            for column, values in zip(found.columns(), np.split(self._rows[key], ends)):
                column[i : i + 1] = values
        return found, np.array(missing, dtype=int)

    def add(self, spec: OracleSpec, queries: Queries, answers: Answers) -> None:
        with open(self.path, "ab") as file:
            for key, row in zip(self._keys(spec, queries), np.column_stack(answers.columns())):
                file.write(_record(key, row))
                self._rows[key] = row  # the recursion may ask again, if a stage's cuts stay

    def result(self, name: str) -> np.ndarray | None:
        """That of a whole job, if it is kept."""
        return self._rows.get(self._key(name))

    def add_result(self, name: str, result: np.ndarray) -> None:
        with open(self.path, "ab") as file:
            file.write(_record(self._key(name), result))

    def _key(self, name: str, query: bytes = b"") -> bytes:
        text = f"{self._identity}\n{name}\n".encode()
        return hashlib.blake2b(text + query, digest_size=_KEY).digest()

    def _keys(self, spec: OracleSpec, queries: Queries) -> list[bytes]:
        return [self._key(spec.name, row.tobytes()) for row in np.hstack(queries.columns())]


def _record(key: bytes, row: np.ndarray) -> bytes:
    record = key + row.astype("<f8").tobytes()
    return _PREFIX.pack(len(record), zlib.crc32(record)) + record
