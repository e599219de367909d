"""Joining rows to files by whole id: never by order, and never by a part of a number."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_svcm.errors import InputError
from napari_svcm.model.table import clean_text
from napari_svcm.model.wording import listing

PLACEHOLDER = re.compile(r"\{(?:id|participant_id|subject)\}")
_PIECE = re.compile(r"[0-9]+|[^\W\d_]+")
_PREFIXES = {"sub", "subj", "subject", "participant"}
_SESSION_PREFIXES = {"ses", "sess", "session", "visit", "v", "tp", "timepoint", "wave", "run"}
_BIDS_SUBJECT = re.compile(r"(?<![^/_])sub-(?=[^\W_])", re.IGNORECASE)

_Key = tuple[str, ...]


@dataclass(frozen=True)
class _Hit:
    """An id found in a file's name, over the pieces `first` to `last` of `count`."""

    subject: str
    exact: bool
    first: int
    last: int
    count: int
    certain: bool  # the name itself marks this place as the subject's

    @property
    def places(self) -> tuple[int, int]:
        return self.first, self.last - self.count


def find_files(where: str, accept: Callable[[Path], bool]) -> list[Path]:
    """The images in a folder (below it, if it has none of its own), or those of a pattern."""
    if os.path.isdir(where):
        patterns = [os.path.join(glob.escape(where), tail) for tail in ("*", os.path.join("**", "*"))]
    else:
        patterns = [_escape_folders(PLACEHOLDER.sub("*", where))]
    for pattern in patterns:
        found = [Path(name) for name in sorted(set(glob.glob(pattern, recursive=True)))]
        if found := [path for path in found if not path.is_dir() and accept(path)]:
            headers = {re.sub(r"(?i)\.img(\.gz)?$", "", str(path)) + ".hdr" for path in found}
            return [path for path in found if re.sub(r"(?i)\.hdr(\.gz)?$", ".hdr", str(path)) not in headers]
    return []


def match_files(
    ids: Sequence[str], files: Sequence[Path], pattern: str = "", sessions: Sequence[str] | None = None
) -> list[Path | None]:
    """Each row's file, or None. `sessions` tell apart the rows and files of one id."""
    names = _names(files, pattern)
    by_key = defaultdict(list)
    for subject in dict.fromkeys(ids):
        by_key[_key(subject, _PREFIXES)].append(subject)
    longest = max(map(len, by_key)) + 1
    whole = bool(PLACEHOLDER.search(pattern))
    hits = [list(_hits(name, by_key, longest, whole=whole)) for name in names]
    owned = defaultdict(list)
    for file, hit in zip(files, _settle(hits, files), strict=True):
        if hit:
            owned[hit.subject].append((file, hit.exact))
    by_session = sessions is not None and (
        len(set(ids)) < len(ids) or any(len(f) > 1 for f in owned.values())
    )
    matches: list[Path | None] = []
    for row, subject in enumerate(ids):
        found = [file for file, exact in owned[subject] if exact] or [file for file, _ in owned[subject]]
        if by_session and sessions is not None:
            found = [file for file in found if _has_session(file, sessions[row])]
        if len(found) > 1:
            raise InputError(
                f"{len(found)} files match the id {subject!r}: {listing(found, 4)}. Narrow the pattern, mark "
                "the id's place in it with {id}, or give the table an image or a session column."
            )
        matches.append(found[0] if found else None)
    return matches


def _escape_folders(pattern: str) -> str:
    """A folder that exists is meant literally, even with brackets in its name."""
    path = Path(pattern)
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), None)
    return pattern if folder is None else os.path.join(glob.escape(str(folder)), path.relative_to(folder))


def _names(files: Sequence[Path], pattern: str) -> list[str]:
    """What may hold the id: the marked part of the pattern, or the path below the files' common folder."""
    if PLACEHOLDER.search(pattern):
        expression = re.escape(PLACEHOLDER.sub("\0", Path(pattern).as_posix()))
        for wildcard, meaning in ((r"\*\*/", "(?:.*/)?"), (r"\*", "[^/]*?"), (r"\?", "[^/]")):
            expression = expression.replace(wildcard, meaning)
        expression = expression.replace("\0", "([^/]+?)", 1).replace("\0", r"\1")
        found = (re.fullmatch(expression, file.as_posix()) for file in files)
        return [clean_text(match[1]) if match else "" for match in found]
    paths = [os.path.abspath(file) for file in files]
    root = os.path.commonpath([os.path.dirname(path) for path in paths])
    return [clean_text(Path(path).relative_to(root).as_posix()) for path in paths]


def _key(text: str, prefixes: set[str]) -> _Key:
    """
    >>> _key("sub-0050772", _PREFIXES), _key("C01", _PREFIXES)
    (('50772',), ('c', '1'))
    """
    pieces = [_unpadded(piece) for piece in _PIECE.findall(text)]
    return tuple(pieces[1:] if len(pieces) > 1 and pieces[0] in prefixes else pieces)


def _unpadded(piece: str) -> str:
    return piece.lstrip("0") or "0" if piece[0] == "0" else piece.casefold()


def _hits(name: str, by_key: dict[_Key, list[str]], longest: int, *, whole: bool) -> Iterator[_Hit]:
    pieces = list(_PIECE.finditer(name))
    words = [_unpadded(piece[0]) for piece in pieces]
    marks = {position for match in _BIDS_SUBJECT.finditer(name) for position in match.span()}
    for first, start in enumerate(pieces):
        for last in range(first, min(first + longest, len(pieces))):
            end = pieces[last].end()
            key = tuple(words[first + (words[first] in _PREFIXES and last > first) : last + 1])
            if key not in by_key or name[end : end + 1].isalnum():
                continue
            if whole and (first, last + 1) != (0, len(pieces)):
                continue
            text, subjects = name[start.start() : end], by_key[key]
            exact = text in subjects and not name[: start.start()][-1:].isalnum()
            marked = start.start() in marks
            if marks and not marked and not (exact and _distinctive(text)):
                continue  # as the 1 of sub-02_run-1
            if text in subjects or len(subjects) == 1:
                subject = text if text in subjects else subjects[0]
                yield _Hit(subject, exact, first, last, len(pieces), whole or marked)


def _distinctive(subject: str) -> bool:
    """Too long or too particular to be a run, a session or a contrast number."""
    return len(subject) >= 5 or (len(subject) >= 3 and not subject.isdigit())


def _settle(hits: list[list[_Hit]], files: Sequence[Path]) -> Iterator[_Hit | None]:
    """One id a file. A short id counts only at the place in the names where most ids stand."""
    subjects_at = defaultdict(set)
    for found in hits:
        found[:] = [hit for hit in found if not any(_swallows(other, hit) for other in found)]
        for hit in found:
            for place in hit.places:
                subjects_at[place].add(hit.subject)
    most = max(map(len, subjects_at.values()), default=0)
    usual = {place for place, subjects in subjects_at.items() if len(subjects) == most and most > 1}
    for file, found in zip(files, hits, strict=True):
        best = (
            [hit for hit in found if hit.certain]
            or [hit for hit in found if usual.intersection(hit.places)]
            or [
                hit for hit in found if _distinctive(hit.subject) and (hit.exact or not hit.subject.isdigit())
            ]
        )
        if len(subjects := dict.fromkeys(hit.subject for hit in best)) > 1:
            raise InputError(
                f"{file} could belong to {' or '.join(subjects)}. Mark the id's place in a pattern with "
                "{id}, as in 'images/{id}_*.nii.gz', or give the table an image column."
            )
        yield max(best, key=lambda hit: hit.exact, default=None)


def _swallows(outer: _Hit, inner: _Hit) -> bool:
    """As sub-1_b does sub-1."""
    spans = outer.first <= inner.first and inner.last <= outer.last
    return spans and outer.subject != inner.subject and outer.last - outer.first > inner.last - inner.first


def _has_session(file: Path, session: str) -> bool:
    key = _key(session, _SESSION_PREFIXES)
    name = "/".join(file.parts[-4:])
    if labels := re.findall(r"(?<![^/_])ses-([^\W_]+)", name):
        return _key(labels[-1], _SESSION_PREFIXES) == key
    words = [_unpadded(piece) for piece in _PIECE.findall(name)]
    starts = [index for index in range(1, len(words)) if tuple(words[index : index + len(key)]) == key]
    return bool(key) and any(not key[0].isdigit() or words[i - 1] in _SESSION_PREFIXES for i in starts)
