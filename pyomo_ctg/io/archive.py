"""The container of a .ctg file: a zip archive of one JSON header and the raw arrays in it."""

from __future__ import annotations

import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from pyomo_ctg.errors import ModelError
from pyomo_ctg.io.atomic import replacing
from pyomo_ctg.surrogates.arrays import typed

FORMAT = "pyomo-ctg"
VERSION = 3  # the newest that can be read
SIZE_LIMIT = 256 * 2**20  # bytes, packed or unpacked
_HEADER, _ARRAYS = "header.json", "arrays.bin"
_HEADER_LIMIT = 4 * 2**20
_MOST_AXES = 2


def pack(entries: Mapping[str, object], path: str | os.PathLike, version: int) -> None:
    """Write arrays and whatever JSON can hold."""
    arrays = bytearray()

    def keep(array: np.ndarray) -> dict[str, object]:
        place = {"offset": len(arrays), "shape": list(array.shape)}
        arrays.extend(array.astype("<f8").tobytes())
        return place

    whole = {"format": FORMAT, "version": version, **entries}
    header = json.dumps(whole, default=keep, indent=1, allow_nan=False)
    if len(arrays) + len(header) > SIZE_LIMIT or len(header) > _HEADER_LIMIT:
        raise ModelError(
            f"'{path}' would pass the size limit of {SIZE_LIMIT >> 20} MiB and could not be "
            "loaded. Learn with a smaller budget."
        )
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo has a fixed date, so equal results give equal files.
        for name, content in ((_HEADER, header.encode()), (_ARRAYS, bytes(arrays))):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def unpack(file: BinaryIO) -> dict[str, object]:
    """The entries again. A file that is damaged may raise any error."""
    size = os.fstat(file.fileno()).st_size
    foreign = "It is not a pyomo-ctg file. Pass a file written by CostToGo.save."
    too_large = f"It is larger than the limit of {SIZE_LIMIT >> 20} MiB."
    if not size:
        raise ModelError("It is empty. Restore it from a copy, or learn it again.")
    if size > SIZE_LIMIT:
        raise ModelError(too_large)
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise ModelError(foreign)
    with zipfile.ZipFile(file) as archive:
        if _HEADER not in archive.namelist():
            raise ModelError(foreign)
        members = archive.infolist()
        if sum(member.file_size for member in members) > SIZE_LIMIT:
            raise ModelError(too_large)
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise zipfile.BadZipFile("unknown compression")
        with archive.open(_HEADER) as member:
            text = member.read(_HEADER_LIMIT)
        header = json.loads(text)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ModelError(foreign)
        if typed(header["version"], int) > VERSION:
            raise ModelError(
                f"It has format version {header['version']}, which is newer than this "
                f"pyomo-ctg reads ({VERSION}). Upgrade pyomo-ctg."
            )
        with archive.open(_ARRAYS) as member:
            arrays = member.read(SIZE_LIMIT)
    unclaimed = len(arrays)

    def fetch(entry: dict[str, object]) -> object:
        nonlocal unclaimed
        if set(entry) != {"offset", "shape"}:
            return entry
        shape = typed(entry["shape"], list)
        count = math.prod(typed(length, int) for length in shape[:_MOST_AXES])
        unclaimed -= 8 * count
        if unclaimed < 0 or not all(0 <= length <= SIZE_LIMIT for length in shape):
            raise ValueError("an array is longer than the data")
        return np.frombuffer(arrays, "<f8", count, typed(entry["offset"], int)).reshape(shape)

    return json.loads(text, object_hook=fetch)
