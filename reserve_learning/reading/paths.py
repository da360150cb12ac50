"""Turn paths, globs, folders and archives into the bytes of single files."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path, PurePosixPath

from reserve_learning.errors import InputError
from reserve_learning.names import counted, listed
from reserve_learning.reading.options import check_limit

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
SUFFIXES = (*_TABLES, *_WORKBOOKS, ".zip", ".gz", ".bz2", ".xz")
_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_MOST_NESTING = 3
_MOST_SWELLING = 200  # real exports pack 5 to 50 times
_ALWAYS_FITS = 64 * 2**20


def find_files(paths: Paths, notes: list[str]) -> list[Path]:
    """List the files that paths, globs and folders stand for, each once, in order of name."""
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    if not given or not all(isinstance(each, str | os.PathLike) and str(each) for each in given):
        raise InputError(f"Expected a file, a folder, a glob or a list of them; got {paths!r:.80}.")
    files: dict[Path, Path] = {}
    for each in given:
        try:
            for file in _expand(Path(os.path.expanduser(str(each))), notes):  # noqa: PTH111
                files.setdefault(file.resolve(), file)
        except (OSError, ValueError) as error:
            raise InputError(f"{each}: cannot be read ({error}). Check the path.") from error
    check_limit(str(given[0]), "files", len(files))
    check_limit(str(given[0]), "bytes", sum(file.stat().st_size for file in files.values()))
    return list(files.values())


def _expand(path: Path, notes: list[str]) -> list[Path]:
    if path.is_file():
        return [path]
    if path.is_dir():
        inside = {str(each): each for each in path.iterdir() if each.is_file()}
        return [inside[name] for name in _tables_among(inside, str(path), notes)]
    if path.exists():
        raise InputError(f"{path}: is not a regular file. Save its content to a file first.")
    # A folder that exists is meant as written, even if it has brackets in its name.
    root = next(parent for parent in path.parents if parent.is_dir())
    pattern = str(path.relative_to(root))
    found = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    files = [root / name for name in sorted(found, key=_natural) if not _is_litter(name)]
    if files := [file for file in files if file.is_file()]:
        return files
    if re.search(r"[*?]", pattern):
        raise InputError(f"{path}: no file matches this pattern. Check the folder and the pattern.")
    near = get_close_matches(Path(pattern).parts[0], [each.name for each in root.iterdir()], n=1)
    remedy = f"Did you mean '{root / near[0]}'?" if near else "Check the path."
    raise InputError(f"{path}: no such file. {remedy}")


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _is_litter(name: str) -> bool:
    return "__MACOSX" in name or PurePosixPath(name).name.startswith((".", "~$"))


def _tables_among(names: Iterable[str], where: str, notes: list[str]) -> list[str]:
    names = sorted((name for name in names if not _is_litter(name)), key=_natural)
    tables = [name for name in names if Path(name).suffix.lower() in SUFFIXES]
    others = [Path(name).name for name in names if Path(name).suffix.lower() not in SUFFIXES]
    if not tables:
        content = f"only {listed(others)}" if others else "it is empty"
        raise InputError(f"{where}: holds no CSV, Excel or Parquet file ({content}). Add one.")
    if others:
        notes.append(f"{where}: skipped {counted(len(others), 'other file')}: {listed(others)}.")
    return tables


def contents(files: list[Path], notes: list[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and bytes of each file, and of each member of an archive."""
    total = 0

    def unpack(name: str, data: bytes, room: int, depth: int) -> Iterator[tuple[str, bytes]]:
        def spend(size: int) -> None:
            nonlocal total
            total += size
            check_limit(name, "bytes", total)
            if total > room:
                raise InputError(
                    f"{name}: unpacks to more than {_MOST_SWELLING} times its size, which is too "
                    "large for a real export. If you trust it, unpack it yourself."
                )

        packed = False
        for member, content in _members(name, data, spend, notes):
            if depth == _MOST_NESTING:
                raise InputError(f"{name}: archives are nested too deeply. Unpack it yourself.")
            packed = True
            yield from unpack(member, content, room, depth + 1)
        if not packed:
            spend(0 if depth else len(data))
            yield name, data

    for file in files:
        try:
            room = total + max(_ALWAYS_FITS, _MOST_SWELLING * file.stat().st_size)
            yield from unpack(str(file), file.read_bytes(), room, 0)
        except OSError as error:
            raise InputError(f"{file}: cannot be read ({error.strerror}). Check it.") from error


def _members(
    name: str, data: bytes, spend: Callable[[int], None], notes: list[str]
) -> Iterator[tuple[str, bytes]]:
    """Unpack one level, paying for the bytes first. A plain file or a workbook has no members."""
    try:
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            archive = zipfile.ZipFile(io.BytesIO(data))
            members = {each.filename: each for each in archive.infolist() if not each.is_dir()}
            check_limit(name, "files", len(members))
            spend(sum(each.file_size for each in members.values()))
            if not {"[Content_Types].xml", "mimetype"} & set(members):
                for member in _tables_among(members, name, notes):
                    with archive.open(members[member]) as file:
                        yield f"{name}/{member}", file.read(members[member].file_size)
        for magic, opener in _STREAMS.items():
            if data.startswith(magic):
                stream, whole = opener(io.BytesIO(data)), io.BytesIO()
                while chunk := stream.read(2**24):
                    spend(len(chunk))
                    whole.write(chunk)
                yield name, whole.getvalue()
    except InputError:
        raise
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{name}: is encrypted, or packed in an unusual way. Unpack it yourself."
        ) from error
    except _DAMAGE as error:
        raise InputError(f"{name}: is damaged or cut off ({error}). Fetch it again.") from error
