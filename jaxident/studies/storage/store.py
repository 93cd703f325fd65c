"""A study's folder: `study.json`, a netCDF file for each chunk, and one writer at a time."""

import dataclasses
import io
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxident.errors import FitError, InputError
from jaxident.files import PARTIAL, to_plain, write_atomically
from jaxident.studies.kernels import Trials
from jaxident.studies.specification.description import Cell, Header, first_difference
from jaxident.studies.specification.methods import has_paper_schedules
from jaxident.studies.storage.datasets import trials_dataset

FORMATS = (1, 2)
_NAME = re.compile(r"([0-9]{10})-([0-9]{10})-([0-9a-f]{8})\.nc")
MANIFEST, SUMMARY = "study.json", "summary.json"
FIGURES = ("sampling-distribution-{}.png", "error-against-samples.png", "error-and-coverage.png")
_KIND = "jaxident study"


class ChunkFile(NamedTuple):
    """Trials `start` to `stop - 1`."""

    start: int
    stop: int
    checksum: int
    path: Path

    def read(self) -> tuple[Trials, dict[str, Any]] | None:
        """The trials and their study's specification, or `None` if the file is damaged."""
        import xarray

        content = self.path.read_bytes()
        if not content or zlib.crc32(content) != self.checksum:
            return None
        try:
            dataset = xarray.load_dataset(io.BytesIO(content), engine="scipy", decode_cf=False)
            numbers = dataset["trial"].values
            if (numbers[0], numbers[-1] + 1) != (self.start, self.stop):
                return None
            parts = {name: dataset[name].values for name in Trials._fields if name in dataset}
            if "trial" in dataset["truth"].dims:
                parts["truth"] = np.broadcast_to(parts["truth"], parts["estimate"].shape)
            else:
                del parts["truth"]
            trials = Trials(**{k: v.astype(v.dtype.newbyteorder("=")) for k, v in parts.items()})
            return trials, json.loads(dataset.attrs["specification"])
        except (ValueError, TypeError, LookupError):
            return None


def list_chunks(folder: Path) -> list[ChunkFile]:
    names = ((_NAME.fullmatch(path.name), path) for path in sorted(folder.glob("*.nc")))
    return [ChunkFile(int(n[1]), int(n[2]), int(n[3], 16), path) for n, path in names if n]


def write_chunk(folder: Path, header: Header, start: int, trials: Trials) -> ChunkFile:
    dataset = trials_dataset(header, start, trials).assign_attrs(format=header.format)
    # A copy, since a view of xarray's buffer that a traceback keeps alive makes Python 3.13 warn.
    content = bytes(dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT"))
    stop, checksum = start + dataset.sizes["trial"], zlib.crc32(content)
    path = folder / f"{start:010}-{stop:010}-{checksum:08x}.nc"
    write_atomically(path, content)
    return ChunkFile(start, stop, checksum, path)


class Store:
    """`files` are the sound chunks that `scan` found or `add` wrote; `damaged` are the others."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.chunks = folder, folder / "chunks"
        self.files: list[ChunkFile] = []
        self.damaged: list[Path] = []

    def manifest(self) -> tuple[Header, int] | None:
        """The header and the number of trials asked for, if `study.json` can be read."""
        try:
            content = json.loads((self.folder / MANIFEST).read_bytes())
            kind, version = content["kind"], content["format"]
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            return None
        if kind == _KIND and version not in FORMATS:
            raise InputError(
                f"{self.folder} holds a study in format {version!r}, and this release reads "
                f"up to format {FORMATS[-1]}. Upgrade jaxident."
            )
        try:
            methods = content["specification"]["methods"]
            for cell in content["cells"]:  # some folders hold a slope for every plug-in cell
                if not has_paper_schedules(dict(methods[cell["series"] % len(methods)])):
                    cell["proved_slope"] = None
            parts = (dict(content[name]) for name in ("specification", "versions", "truth"))
            cells = [Cell(**cell) for cell in content["cells"]]
            lists = {key: list(content.get(key, ())) for key in ("truths", "estimated", "warnings")}
            header = Header(*parts, cells=cells, terms=dict(content.get("terms", {})), **lists)
            return header, int(content["trials"])
        except (ValueError, LookupError, TypeError, ZeroDivisionError):
            return None

    def check(self, specification: dict[str, Any]) -> None:
        """Refuse a folder that holds another study, or files that this one would overwrite."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. Give a folder for the results.")
        if manifest := self.manifest():
            return self._compare(manifest[0].specification, specification)
        if found := next(filter(None, (file.read() for file in list_chunks(self.chunks))), None):
            return self._compare(found[1], specification)
        patterns = (MANIFEST, SUMMARY, "chunks/*", *(name.format("*") for name in FIGURES))
        if taken := [path for pattern in patterns for path in self.folder.glob(pattern)]:
            raise InputError(
                f"{taken[0]} exists but belongs to no study that can be read. Move it, or choose "
                "another folder."
            )
        return None

    @contextmanager
    def writing(self, specification: dict[str, Any]) -> Iterator[None]:
        """Hold the folder's lock, which the system frees if this process is killed."""
        import filelock

        self.check(specification)
        lock = filelock.FileLock(self.folder / ".lock", blocking=False)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing to {self.folder}. Wait for it, or choose another folder."
            ) from None
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(
                f"Cannot write to {self.folder}: {error.strerror}. Choose another folder."
            ) from None
        try:
            self.check(specification)  # another run may have ended since the first look
            yield
        finally:
            lock.release()

    def scan(self, specification: dict[str, Any], limit: int) -> Iterator[tuple[int, Trials]]:
        """Verify and read the stored trials below `limit`, each once and in order."""
        reached = 0
        for file in list_chunks(self.chunks):
            if file.start >= limit or file.stop <= reached:
                continue
            if (found := file.read()) is None:
                self.damaged.append(file.path)
                continue
            self._compare(found[1], specification, file.path)
            self.files.append(file)
            yield _between(file, found[0], reached, limit)
            reached = file.stop

    def read(self, limit: int) -> Iterator[tuple[int, Trials]]:
        reached = 0
        for file in sorted(self.files):
            if not file.path.exists() or (found := file.read()) is None:
                raise InputError(f"{file.path} is now damaged or gone. Run the study again.")
            yield _between(file, found[0], reached, limit)
            reached = file.stop

    def missing(self, limit: int) -> list[range]:
        files = sorted(self.files)
        ends = zip([0, *(f.stop for f in files)], [*(f.start for f in files), limit], strict=True)
        return [range(start, stop) for start, stop in ends if start < stop]

    def begin_run(self, header: Header, trials: int) -> None:
        """Record what is asked for, and clear away what earlier runs left unfinished or damaged."""
        stored = self.manifest()
        with self._explaining_failure():
            for folder in (self.folder, self.chunks):
                for path in folder.glob(f".*{PARTIAL}"):
                    path.unlink()
            for path in self.damaged:
                path.replace(path.with_suffix(".damaged"))
            trials = max(trials, stored[1]) if stored else trials
            if stored != (header, trials):
                content = {"kind": _KIND, "format": header.format, "trials": trials}
                self.write_json(MANIFEST, content | dataclasses.asdict(header))
            self.chunks.mkdir(exist_ok=True)

    def add(self, header: Header, start: int, trials: Trials) -> None:
        with self._explaining_failure():
            self.files.append(write_chunk(self.chunks, header, start, trials))

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        with self._explaining_failure():
            text = json.dumps(to_plain(content), indent=2, allow_nan=False) + "\n"
            write_atomically(self.folder / name, text.encode())

    def _compare(self, stored: Any, asked: Any, path: Path | None = None) -> None:
        if difference := first_difference(stored, asked):
            fix = "Remove that file." if path else "Choose another folder, or repeat its settings."
            raise InputError(f"{path or self.folder} holds another study: {difference}. {fix}")

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FitError(
                f"Cannot write to {self.folder}: {error.strerror or error}. The finished chunks "
                "are safe: fix this, and the same command resumes."
            ) from error


def _between(file: ChunkFile, trials: Trials, start: int, stop: int) -> tuple[int, Trials]:
    start = max(start, file.start)
    return start, trials.take(slice(start - file.start, stop - file.start))
