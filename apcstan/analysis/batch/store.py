"""A batch's folder: a record and a fit for each population. docs/files.md describes it."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apcstan._version import __version__
from apcstan.analysis.batch import released
from apcstan.analysis.batch.task import Outcome, Task
from apcstan.errors import InputError
from apcstan.files import atomic
from apcstan.reading.populations import Name

FORMAT_VERSION = 1
_HEADER = {"format": "apcstan batch", "format_version": FORMAT_VERSION}
_PARTIAL_FILES = "." + "[0-9a-f]" * 32 + ".partial"  # as `atomic` names them


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def manifest(self) -> Path:
        return self.folder / "batch.json"

    def path(self, name: Name, suffix: str) -> Path:
        """Plain letters, then a digest, so that no two names meet on any file system."""
        plain = unicodedata.normalize("NFKD", " ".join(name)).encode("ascii", "ignore").decode()
        words = "-".join(re.findall("[a-z0-9]+", plain.lower()))[:48] or "population"
        digest = _digest(json.dumps(name).encode())[:12]
        return self.folder / f"{words}-{digest}{suffix}"

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Hold the folder against other runs, and clear what a killed one left half written."""
        from filelock import FileLock, Timeout

        if self.folder.is_file() or (self.manifest.exists() and not _read(self.manifest)):
            raise InputError(
                f"{self.folder} is not a batch's folder, or its batch.json is damaged. Give "
                "another as out=."
            )
        lock = FileLock(self.folder / ".lock", timeout=0)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"Another batch is writing to {self.folder}. Wait for it.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}.") from error
        try:
            if self.manifest.exists():
                for partial in self.folder.glob(_PARTIAL_FILES):
                    partial.unlink()
            yield
        finally:
            lock.release()

    def settle_seed(self, seed: int | None, fresh: int) -> int:
        """Record and return the user's seed, else that of the run being resumed, else `fresh`."""
        if seed is None:
            seed = _read(self.manifest).get("seed", fresh)
        _write(self.manifest, {"seed": seed})
        return int(seed)

    def recall(self, task: Task) -> dict[str, Any] | None:
        """The row of an earlier run of the same task, if all that it saved is still whole."""
        record = _read(self.path(task.name, ".json"))
        if record.get("fingerprint") == task.fingerprint():
            is_whole = not task.keep_fit or self._whole_fit(task.name, record)
            return record["row"] if is_whole else None
        if not record.get("fingerprint") or _version_of(record) != released.VERSION:
            return None
        fit_file = self._whole_fit(task.name, record)
        if task.keep_fit and fit_file is None:
            return None
        return released.standing_row(task, record, fit_file)

    def has_other_version(self, name: Name) -> bool:
        """Whether the population has a result that another version of apcstan saved."""
        record = _read(self.path(name, ".json"))
        return bool(record.get("fingerprint")) and _version_of(record) != __version__

    def keep(self, name: Name, fingerprint: str | None, outcome: Outcome) -> None:
        """The record comes last, so that it never vouches for a fit that is not there."""
        if fingerprint is None and _read(self.path(name, ".json")).get("fingerprint"):
            return  # a failure does not replace a result
        fit_digest = None
        if outcome.saved:
            with atomic(self.path(name, ".nc"), overwrite=True) as temporary:
                temporary.write_bytes(outcome.saved)
            fit_digest = _digest(outcome.saved)
        record = {
            "name": name,
            "version": __version__,
            "fingerprint": fingerprint,
            "fit": fit_digest,
            "row": outcome.row,
        }
        _write(self.path(name, ".json"), record)

    def fit_of(self, name: Name) -> Path | None:
        """The population's saved fit, if it has one."""
        record = _read(self.path(name, ".json"))
        if not record.get("fit"):
            return None
        path = self.path(name, ".nc")
        if path.is_file() and not self._whole_fit(name, record):
            raise InputError(f"{path} is damaged. Run the batch again, which fits it anew.")
        return path

    def _whole_fit(self, name: Name, record: dict[str, Any]) -> Path | None:
        """The fit's file, if it is the one that the record vouches for."""
        path = self.path(name, ".nc")
        is_whole = path.is_file() and _digest(path.read_bytes()) == record["fit"]
        return path if is_whole else None


def _version_of(record: dict[str, Any]) -> str:
    return record.get("version", released.VERSION)  # which did not record its own


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic(path, overwrite=True) as temporary:
        record = _HEADER | content
        text = json.dumps(record | {"checksum": _checksum(record)}, indent=1)
        temporary.write_text(text, encoding="utf-8")


def _checksum(content: dict[str, Any]) -> str:
    return _digest(json.dumps(content).encode())


def _read(path: Path) -> dict[str, Any]:
    """A record's content, which is empty where the file is absent, damaged or not ours."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(content, dict) or content.get("format") != _HEADER["format"]:
        return {}
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer apcstan. Upgrade, or give another folder.")
    checksum = content.pop("checksum", None)
    if checksum is not None and checksum != _checksum(content):
        return {}
    return content
