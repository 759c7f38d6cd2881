"""Write measured tables into the README and the docs, between their markers.

A block runs from `<!-- table NAME ... -->` to `<!-- end -->`. Several names join the rows
of tables with the same columns. A row that was not measured stays as it is, and its commit
is still named.
"""

import argparse
import re
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .cells import save_text
from .experiments import SKIPPED
from .report import markdown
from .results import Document

Tables = Mapping[str, Mapping[str, Any]]  # each has columns and rows
_BLOCK = re.compile(r"(<!-- table ([^>]+) -->\n).*?(<!-- end -->)", re.S)


def checkout(text: str) -> Path:
    if not Path(text, "docs", "results.md").is_file():
        raise argparse.ArgumentTypeError(f"{text!r} has no docs/results.md")
    return Path(text)


def tables_of(document: Document) -> Tables:
    """By the experiment's name and any name of the table's own, as in `slow.models`."""
    return {
        f"{entry['name']}.{table['name']}".rstrip("."): table
        for entry in document["experiments"]
        for table in [_verdict_table(entry), *entry["tables"][::-1]]
    }


def _verdict_table(entry: Mapping[str, Any]) -> dict[str, Any]:
    columns = ["statement", "outcome", "evidence"]
    judged = [each for each in entry["verdicts"] if each["outcome"] != SKIPPED]
    rows = [[each[column] for column in columns] for each in judged]
    return {"name": "verdicts", "columns": columns, "rows": rows}


def publish(tables: Tables, root: Path) -> list[Path]:
    """Give the pages that changed."""
    commit = _commit()

    def rewrite(block: re.Match) -> str:
        found = [tables[name] for name in block[2].split() if name in tables]
        if not (rows := [row for table in found for row in table["rows"]]):
            return block[0]
        lines = markdown(found[0]["columns"], rows).splitlines()
        old = [line for line in block[0].splitlines() if line.startswith("|")]
        merged = lines if old[:1] != lines[:1] else _merged(old, lines)
        earlier = re.findall(r"`(\S+)`", block[0].rpartition("|")[2]) * (
            len(merged) > len(lines)
        )
        commits = " and ".join(
            f"`{each}`" for each in dict.fromkeys([*earlier, commit])
        )
        body = "\n".join(merged)
        return f"{block[1]}\n{body}\n\nMeasured at commit {commits}.\n\n{block[3]}"

    changed = []
    for page in [*root.glob("README.md"), *sorted(root.glob("docs/*.md"))]:
        text = page.read_text(encoding="utf-8")
        if (rewritten := _BLOCK.sub(rewrite, text)) != text:
            save_text(page, rewritten)
            changed.append(page)
    return changed


def _merged(old: list[str], new: list[str]) -> list[str]:
    """Rows are known by their first cell. Where that repeats, the new table is whole."""
    before, after = ({line.split(" | ")[0]: line for line in x} for x in (old, new))
    if len(before) < len(old) or len(after) < len(new):
        return new
    return list((before | after).values())


def _commit() -> str:
    """Of the code that measured, which need not be the checkout that is written to."""
    command = "git", "describe", "--always", "--dirty", "--exclude=*"
    try:
        found = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)
    except OSError:
        return "unknown"
    return found.stdout.decode().strip() or "unknown"
