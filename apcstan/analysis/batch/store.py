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

from apcstan.analysis.batch.task import Outcome, Task
from apcstan.errors import InputError
from apcstan.files import atomic
from apcstan.reading.populations import Name

FORMAT_VERSION = 1
_HEADER = {"format": "apcstan batch", "format_version": FORMAT_VERSION}


@dataclass(frozen=True)
class Store:
    folder: Path

    def path(self, name: Name, suffix: str) -> Path:
        """Plain letters, then a digest, so that no two names meet on any file system."""
        plain = unicodedata.normalize("NFKD", " ".join(name)).encode("ascii", "ignore").decode()
        words = "-".join(re.findall("[a-z0-9]+", plain.lower()))[:48] or "population"
        return self.folder / f"{words}-{_digest(json.dumps(name).encode())[:12]}{suffix}"

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder against other runs, and clear what a killed one left half written."""
        from filelock import FileLock, Timeout

        manifest = self.folder / "batch.json"
        if self.folder.is_file() or (manifest.exists() and not _read(manifest)):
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
            for partial in (
                self.folder.glob(f".{'[0-9a-f]' * 32}.partial") if manifest.exists() else ()
            ):
                partial.unlink()
            yield
        finally:
            lock.release()

    def seed(self, given: int | None, fresh: int) -> int:
        """The seed given, else that of the run being resumed."""
        path = self.folder / "batch.json"
        seed = _read(path).get("seed", fresh) if given is None else given
        _write(path, {"seed": seed})
        return int(seed)

    def recall(self, task: Task) -> dict[str, Any] | None:
        record, fit = _read(self.path(task.name, ".json")), self.path(task.name, ".nc")
        if record.get("fingerprint") != task.fingerprint():
            return None
        whole = not task.keep_fit or (fit.is_file() and _digest(fit.read_bytes()) == record["fit"])
        return record["row"] if whole else None

    def keep(self, name: Name, fingerprint: str | None, outcome: Outcome) -> None:
        """The record comes last, so that it never vouches for a fit that is not there."""
        if outcome.saved:
            with atomic(self.path(name, ".nc"), overwrite=True) as temporary:
                temporary.write_bytes(outcome.saved)
        fit = outcome.saved and _digest(outcome.saved)
        record = {"name": name, "fingerprint": fingerprint, "fit": fit, "row": outcome.row}
        _write(self.path(name, ".json"), record)

    def fit_of(self, name: Name) -> Path | None:
        """The population's saved fit, if it has one."""
        digest, path = _read(self.path(name, ".json")).get("fit"), self.path(name, ".nc")
        if digest and path.is_file() and _digest(path.read_bytes()) != digest:
            raise InputError(f"{path} is damaged. Run the batch again, which fits it anew.")
        return path if digest else None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _write(path: Path, content: dict[str, Any]) -> None:
    with atomic(path, overwrite=True) as temporary:
        whole = _HEADER | content
        text = json.dumps(whole | {"checksum": _checksum(whole)}, indent=1)
        temporary.write_text(text, encoding="utf-8")


def _checksum(content: dict[str, Any]) -> str:
    return _digest(json.dumps(content).encode())


def _read(path: Path) -> dict[str, Any]:
    """Empty where the file is absent, damaged or not ours."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(content, dict) or content.get("format") != _HEADER["format"]:
        return {}
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer apcstan. Upgrade, or give another folder.")
    stated = content.pop("checksum", None)
    return content if stated in (None, _checksum(content)) else {}
