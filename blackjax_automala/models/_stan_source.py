"""What the text of a valid Stan program says: its blocks, declarations and outcomes."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

COMMENT_OR_STRING = r'//[^\n]*|/\*.*?\*/|"[^"\n]*"'
_ORDER = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
_TYPE = re.compile(
    r"\s*(int|real|complex|(?:\w+_)?(?:vector|matrix|ordered)|simplex|cholesky_factor_\w+)\b"
)
_SQUARE = ("corr_matrix", "cov_matrix", "cholesky_factor_corr", "cholesky_factor_cov")
_NAME = r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()"


class Declaration(NamedTuple):
    name: str
    kind: str
    sizes: list[str]  # as Stan expressions


class Source:
    """A program without includes."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.bare = re.sub(
            COMMENT_OR_STRING, lambda m: " " * len(m[0]), code, flags=re.S
        )
        self._spans: dict[str, slice] = {}
        end = 0
        while (opening := self.bare.find("{", end)) >= 0:
            name = " ".join(self.bare[end:opening].split())
            end = _closing(self.bare, opening) + 1
            self._spans[name] = slice(opening + 1, end - 1)

    def block(self, name: str) -> str:
        """Without its comments and strings."""
        return self.bare[self._spans[name]] if name in self._spans else ""

    def declarations(self, block: str) -> list[Declaration]:
        """Those that stand at the top level of a block. Tuples are left out."""
        statements = _split(_without_braces(self.block(block)), ";")
        return [found for statement in statements for found in _declared(statement)]

    def rewritten(self, blocks: dict[str, tuple[str, str] | None]) -> str:
        """Put text before and after the statements of some blocks, or drop them."""
        parts = []
        for name in _ORDER:
            if (added := blocks.get(name, ("", ""))) is None:
                continue
            body = self.code[self._spans[name]] if name in self._spans else ""
            if body or any(added):
                parts.append(f"{name} {{{added[0]}{body}{added[1]}}}")
        return "\n".join(parts)

    def roles(self, data: Collection[str]) -> tuple[set[str], set[str]]:
        """The data that are surely outcomes, and those that are surely not."""
        text = self.block("transformed parameters") + self.block("model")
        observed, doubtful = set(), set()
        for outcome in _outcomes(text):
            names = _names(_without_indices(outcome))
            is_plain = len(names) == 1 and names <= set(data)
            observed |= names if is_plain else set()
            doubtful |= names
        # The density may also be written by hand, or inside a function.
        for term in re.findall(r"target\s*\+=([^;]*);", text):
            doubtful |= set() if "|" in term else _names(term)
        for call in re.finditer(r"\b(\w+_lp|reduce_sum\w*|map_rect)\s*\(", text):
            doubtful |= _names(text[call.end() : _closing(text, call.end() - 1)])
        assignments = [
            (target, _names(value))
            for target, value in re.findall(
                r"(\w+)\s*(?:\[[^;=]*\])?\s*[-+*/.]*=(?!=)([^;]*);",
                re.sub(r"<\s*(lower|upper|offset|multiplier)[^;]*?>", " ", self.bare),
            )
            if target != "target"
        ]
        while (
            more := {
                name
                for target, read in assignments
                if target in doubtful
                for name in read
            }
            - doubtful
        ):
            doubtful |= more
        return observed, set(data) - doubtful if observed else set()


def _outcomes(text: str) -> Iterator[str]:
    """What stands before each `~`, and before the bar of each density."""
    for statement in re.findall(r"([^;]*)~", text):
        statement = statement.strip()
        while head := re.match(r"(for|if|while|profile)\s*\(|else\b|[{}]", statement):
            end = _closing(statement, head.end() - 1) + 1 if head[1] else head.end()
            statement = statement[end:].strip()
        yield statement
    yield from re.findall(r"_l(?:u?p[dm]f|c?cdf)\s*\(([^|;]*)\|", text)


def _declared(statement: str) -> Iterator[Declaration]:
    sizes: list[str] = []
    if array := re.match(r"\s*array\s*\[", statement):
        end = _closing(statement, array.end() - 1)
        sizes, statement = (
            _split(statement[array.end() : end], ","),
            statement[end + 1 :],
        )
    if not (kind := _TYPE.match(statement)):
        return
    rest = statement[kind.end() :].strip()
    if rest.startswith("<"):
        rest = ">".join(_split(rest, ">")[1:]).strip()
    if rest.startswith("["):
        end = _closing(rest, 0)
        own, rest = _split(rest[1:end], ","), rest[end + 1 :]
        sizes += own * (2 if kind[1] in _SQUARE and len(own) == 1 else 1)
    for part in _split(rest, ","):
        if name := re.fullmatch(r"\s*(\w+)\s*(=.*)?", part, re.S):
            yield Declaration(name[1], kind[1], [" ".join(x.split()) for x in sizes])


def _names(expression: str) -> set[str]:
    return set(re.findall(_NAME, expression))


def _without_indices(expression: str) -> str:
    while (
        shorter := re.sub(r"(?<=[\w)\]])\s*\[[^][]*\]", "", expression)
    ) != expression:
        expression = shorter
    return expression


def _without_braces(text: str) -> str:
    """Let each pair of braces end a statement, and drop what it holds."""
    while (opening := text.find("{")) >= 0:
        text = f"{text[:opening]};{text[_closing(text, opening) + 1 :]}"
    return text


def _marks(text: str, start: int, others: str = "") -> Iterator[tuple[int, int]]:
    """The place of each bracket or other mark, and the depth of brackets after it."""
    depth = 0
    for mark in re.compile(rf"[][(){{}}{others}]").finditer(text, start):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        yield mark.start(), depth


def _closing(text: str, opening: int) -> int:
    return next((at for at, depth in _marks(text, opening) if not depth), len(text))


def _split(text: str, mark: str) -> list[str]:
    cuts = [at for at, depth in _marks(text, 0, mark) if not depth and text[at] == mark]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, None], strict=True)]
