"""R's dump format, as far as CmdStan reads it and R writes it for numeric data."""

import re
from typing import Any

import numpy as np

_TOKEN = re.compile(
    r"""\#[^\n]*|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`|<-"""
    r"|[-+]?\s*(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?|Inf(?:inity)?\b)|[\w.]+|\S"
)
_WORDS = {"TRUE": 1, "FALSE": 0}


def is_dump(text: str) -> bool:
    start = r"""(\s|\#[^\n]*\n)*["'`]?[A-Za-z][\w.]*["'`]?\s*(<-|=)"""
    return bool(re.match(start, text))


def parse(text: str) -> list[tuple[str, np.ndarray]]:
    """Nothing is evaluated. Anything but numbers and arrays raises a ValueError."""
    tokens = [token for token in _TOKEN.findall(text) if token[0] not in "#;"][::-1]
    pairs = []
    while tokens:
        name = tokens.pop().strip("\"'`")
        try:
            _expect(tokens, "<-", "=")
            pairs.append((name, _value(tokens)))
        except IndexError:
            raise ValueError(f"it ends in the middle of {name}") from None
        except ValueError as error:
            raise ValueError(f"in {name}, {error}") from None
    return pairs


def _value(tokens: list[str]) -> np.ndarray:
    token = tokens.pop()
    if token == "c":
        return np.hstack([[], *(value for _, value in _arguments(tokens))])
    if token in ("integer", "double", "numeric"):
        return np.zeros([int(size) for _, size in _arguments(tokens)] or 0)
    if token == "structure":
        (_, values), *others = _arguments(tokens)
        sizes = next((x for name, x in others if name in (".Dim", "dim")), values.shape)
        return values.reshape(np.atleast_1d(sizes).astype(int), order="F")
    first = _number(token)
    if tokens[-1:] != [":"]:
        return np.array(first)
    tokens.pop()
    last = _number(tokens.pop())
    step = 1 if first <= last else -1
    return np.arange(first, last + step, step)


def _arguments(tokens: list[str]) -> list[tuple[str, Any]]:
    _expect(tokens, "(")
    arguments = []
    while tokens[-1] != ")":
        name = ""
        if tokens[-2] == "=":
            name, _ = tokens.pop(), tokens.pop()
        arguments.append((name, _value(tokens)))
        if tokens[-1] != ")":
            _expect(tokens, ",")
    tokens.pop()
    return arguments


def _number(token: str) -> float:
    try:
        return float(_WORDS.get(token, "".join(token.split()).removesuffix("L")))
    except ValueError:
        raise ValueError(f"{token} is not a number") from None


def _expect(tokens: list[str], *wanted: str) -> None:
    if (token := tokens.pop()) not in wanted:
        raise ValueError(f"{token} stands where {wanted[0]} should")
