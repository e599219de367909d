"""Replacing a folder all at once, so that no failure leaves half of one."""

import glob
import json
import os
import re
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from napari_svcm.errors import InputError
from napari_svcm.io.files import PathLike, as_path

MANIFEST = "svcm.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def check_destination(folder: PathLike, overwrite: bool = False) -> Path:
    """Refuse, before any work, a folder that could not be saved to. Returns its real path."""
    folder = Path(os.path.realpath(as_path(folder, "The output folder")))
    with _writing(folder):
        restore_interrupted(folder)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name a new folder.")
        if folder.exists() and set(os.listdir(folder)) - _LITTER:
            if _own_files(folder) is None:
                raise InputError(
                    f"{folder} is not empty, and only a saved result is ever replaced. Name a new folder."
                )
            if not overwrite:
                raise InputError(
                    f"{folder} holds an earlier result. Name a new folder, or overwrite it (--overwrite)."
                )
        if os.path.ismount(folder) or Path.cwd().is_relative_to(folder):
            raise InputError(
                f"{folder} is the working folder, holds it, or is a mount point, so it cannot be replaced in "
                "one step. Name a folder inside it, or work from outside it."
            )
        with tempfile.TemporaryFile(dir=next(parent for parent in folder.parents if parent.exists())):
            return folder


@contextmanager
def replacing(folder: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A draft folder to fill. It takes the place of `folder` if the block ends well."""
    folder = check_destination(folder, overwrite)
    prefix = f".{folder.name[:100]}.saving-{re.sub(r'[^a-zA-Z0-9]', '', socket.gethostname())[:40]}-"
    draft = folder.with_name(f"{prefix}{os.getpid()}-{uuid.uuid4().hex[:8]}")
    try:
        with _writing(folder):
            _remove_abandoned(folder.parent, prefix)
            draft.mkdir(parents=True)
            yield draft
            for path in files_below(draft):
                with open(draft / path, "rb+") as file:
                    os.fsync(file.fileno())
            check_destination(folder, overwrite)  # another run may have filled it meanwhile
            _swap(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def restore_interrupted(folder: Path) -> None:
    """A save that was killed between its two renames left the earlier result under another name."""
    if not os.path.lexists(folder) and (_set_aside(folder) / MANIFEST).is_file():
        os.rename(_set_aside(folder), folder)


def files_below(folder: Path) -> list[str]:
    """Relative paths with forward slashes. A link counts as a file, and is not followed."""
    found = []
    for parent, folders, files in os.walk(folder):
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        found += [Path(parent, name).relative_to(folder).as_posix() for name in files + links]
    return sorted(found)


def _swap(draft: Path, folder: Path) -> None:
    if not folder.exists():
        os.rename(draft, folder)
        return
    _carry_over(folder, draft)
    shutil.copymode(folder, draft)
    earlier = _set_aside(folder)
    shutil.rmtree(earlier, ignore_errors=True)
    try:
        os.rename(folder, earlier)
        os.rename(draft, folder)
    except BaseException:
        if not folder.exists():
            os.rename(earlier, folder)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _carry_over(folder: Path, draft: Path) -> None:
    """Keep the files that people have added to a result."""
    own = _own_files(folder) or set()
    # A map that was unpacked for SPM would be stale beside the new one.
    for name in set(files_below(folder)) - own - {name.removesuffix(".gz") for name in own}:
        target = draft / name
        while os.path.lexists(target):
            target = target.with_name(f"kept_{target.name}")
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(folder / name, target, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(folder / name, target, follow_symlinks=False)


def _own_files(folder: Path) -> set[str] | None:
    """What the save wrote, or None if the folder is not a result."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if "format_version" in manifest:
            return {MANIFEST, *manifest["files"], *manifest.get("extras", ())}
    return None


def _set_aside(folder: Path) -> Path:
    return folder.with_name(f".{folder.name[:200]}.replaced")


def _remove_abandoned(parent: Path, prefix: str) -> None:
    for draft in parent.glob(f"{glob.escape(prefix)}*"):
        owner = draft.name.removeprefix(prefix).partition("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror or error}. Nothing there was changed."
        ) from error
