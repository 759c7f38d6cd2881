"""Stan programs and their data, in the forms in which users have them."""

import codecs
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from . import _r_dump
from ._stan_source import COMMENT_OR_STRING

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INCLUDE = re.compile(
    COMMENT_OR_STRING + r"""|\#include\s+(?P<name>"[^"\n]+"|<[^>\n]+>|'[^'\n]+'|\S+)""",
    re.S,
)
_BARE_SPECIAL = re.compile(r'"(?:[^"\\]|\\.)*"|([-+]?(?:inf(?:inity)?|nan))\b', re.I)
_SPECIAL = re.compile(r"[-+]?(inf(inity)?|nan)", re.I)


def read_text(path: Path) -> str:
    """Stan's syntax is ASCII, so a wrong guess of code page can alter only comments."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw:
        encoding = (
            "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
        )
    try:
        return _normalised(raw.decode(encoding))
    except UnicodeDecodeError:
        return _normalised(raw.removeprefix(codecs.BOM_UTF8).decode("latin-1"))


def read_program(code_or_path: str | os.PathLike) -> tuple[str, Path]:
    """Give the code, and the folder from which its includes are found."""
    if isinstance(code_or_path, str) and re.search(r"[{\n]|#include", code_or_path):
        return _normalised(code_or_path), Path.cwd()
    path = Path(code_or_path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no Stan program at {path}.")
    return read_text(path), path.parent


def gather_includes(code: str, folders: list[Path], found: dict[Path, str]) -> str:
    """Decode every included file into `found`, and refer to each by its number there."""

    def renamed(match: re.Match) -> str:
        if match["name"] is None:
            return match[0]
        name = match["name"].strip("\"'<>")
        # Stan joins a name to its folder even if it starts with a slash.
        places = [folder / name.lstrip("/") for folder in folders] + [Path(name)] * (
            Path(name).is_absolute()
        )
        path = next(filter(Path.is_file, places), None)
        if path is None:
            raise FileNotFoundError(f"The included file {name} is not in {folders[0]}.")
        if (path := path.resolve()) not in found:
            found[path] = ""
            found[path] = gather_includes(
                read_text(path), [*folders, path.parent], found
            )
        return f'#include "{include_name(path, found)}"'

    return _INCLUDE.sub(renamed, code)


def include_name(path: Path, found: dict[Path, str]) -> str:
    return f"{list(found).index(path)}-{re.sub(r'[^A-Za-z0-9._-]', '_', path.name)}"


def with_includes(code: str, texts: dict[str, str]) -> str:
    def inlined(match: re.Match) -> str:
        if match["name"] is None:
            return match[0]
        return with_includes(texts[match["name"].strip('"')], texts) + "\n"

    return _INCLUDE.sub(inlined, code)


class OneValue(float):
    """R does not tell a scalar from a vector of length 1."""


def read_data(data: Any) -> dict[str, Any]:
    """Give plain numbers and lists, from a mapping, a table, JSON text or a file."""
    if data is None:
        return {}
    if isinstance(data, str | os.PathLike):
        data = _parse(data)
    if not hasattr(data, "items"):
        raise TypeError(
            f"data must be a dict, or a JSON or R dump file, not {type(data).__name__}."
        )
    plain = {}
    for name, value in data.items():
        try:
            plain[str(name)] = _plain(value)
        except (TypeError, ValueError) as error:
            plain[str(name)] = _Unusable(f"The data variable {name} {error}.")
    return plain


class _Unusable(str):
    """Why a value is no Stan data. That matters only if the program declares it."""


def usable(data: dict[str, Any], words: set[str]) -> dict[str, Any]:
    """`words` are those of the data block."""
    for name, value in data.items():
        if isinstance(value, _Unusable) and name in words:
            raise ValueError(value)
    return {name: x for name, x in data.items() if name in words}


def to_json(data: dict[str, Any]) -> str:
    """JSON has no infinity or NaN, and stanli takes them only in these spellings."""
    whole = {n: int(x) for n, x in data.items() if isinstance(x, float) and _is_int(x)}
    return _quoted(json.dumps(data | whole)).replace('Infinity"', 'Inf"')


def _quoted(text: str) -> str:
    if not any(word in text.lower() for word in ("inf", "nan")):
        return text
    return _BARE_SPECIAL.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text)


def _is_int(values: Any) -> bool:
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 2**31)))


def _parse(source: str | os.PathLike) -> Any:
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
    if not is_text and not Path(source).expanduser().is_file():
        raise FileNotFoundError(f"There is no data file at {source}.")
    text = _normalised(str(source)) if is_text else read_text(Path(source).expanduser())
    if _r_dump.is_dump(text):
        try:
            pairs = _r_dump.parse(text)
        except ValueError as error:
            raise ValueError(
                f"The R dump file {source} cannot be read: {error}."
            ) from None
        return _without_repeats([(n, x if x.ndim else OneValue(x)) for n, x in pairs])
    try:
        return json.loads(_quoted(text), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = "The data" if is_text else f"The data file {source}"
        raise ValueError(f"{where} is not valid JSON: {error}.") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The data give {repeated} more than once.")
    return dict(pairs)


def _plain(value: Any) -> Any:
    if isinstance(value, OneValue):
        return value
    if isinstance(value, Mapping):  # a Stan tuple
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, str):
        if not _SPECIAL.fullmatch(value.strip()):
            raise ValueError(f"holds the text {value!r}, and not a number")
        return float(value)
    if np.ma.is_masked(value):
        raise ValueError("has masked values")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(len(value), object)
        array[:] = list(value)
    if array.dtype.kind in "OUS":
        if isinstance(value, list | tuple) or array.ndim:
            return [
                _plain(item)
                for item in (value if isinstance(value, list | tuple) else array)
            ]
        raise ValueError(f"holds {value!r}, and not a number")
    if array.dtype.kind in "Mm":
        raise ValueError("holds times, and not numbers")
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], axis=-1)
    if array.dtype.kind not in "iu":
        # Stan reads an integer as a real, and tables often hold counts as floats.
        array = array.astype(np.float64)
        array = array.astype(np.int64) if _is_int(array) else array
    return array.tolist()


def _normalised(text: str) -> str:
    return (
        text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    )
