"""Writing files so that a failure leaves the old ones as they were."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` once the block ends without an error."""
    target = _target(path)
    with _beside(target) as draft:
        with _writing(draft, target) as file:
            yield file
        os.replace(draft, target)


def replace_together(contents: Mapping[Path, bytes]) -> None:
    """Write all of the files, and the folders that they need, or else change nothing."""
    with contextlib.ExitStack() as spares, contextlib.ExitStack() as undo:
        for folder in sorted({folder for path in contents for folder in path.parents}):
            if not folder.is_dir():
                folder.mkdir(exist_ok=True)
                undo.callback(_remove_if_empty, folder)
        drafts = {}
        for path, content in contents.items():
            target = _target(path)
            drafts[target] = draft = undo.enter_context(_beside(target))
            with _writing(draft, target) as file:
                file.write(content)
        # Even a renaming can fail, as on Windows for a file that another program has open.
        old = {
            target: Path(shutil.copy2(target, spares.enter_context(_beside(target))))
            for target in drafts
            if target.exists()
        }
        for target, draft in drafts.items():
            undo.callback(_put_back, target, draft, old.get(target))
            os.replace(draft, target)
        undo.pop_all()


def _put_back(target: Path, draft: Path, old: Path | None) -> None:
    if draft.exists():  # it never took the target's place
        return
    if old is None:
        target.unlink()
    else:
        os.replace(old, target)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _target(path: str | os.PathLike) -> Path:
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"'{path}' cannot be written: create its folder first.")
    if target.is_dir():
        raise IsADirectoryError(f"'{path}' is a folder. Give the name of a file.")
    return target


@contextlib.contextmanager
def _beside(target: Path) -> Iterator[Path]:
    """A free name in the same folder, from which a file can be moved in one step."""
    spare = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield spare
    finally:
        spare.unlink(missing_ok=True)


@contextlib.contextmanager
def _writing(draft: Path, target: Path) -> Iterator[BinaryIO]:
    with open(draft, "xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
