"""The terminal summary and the self-contained HTML report."""

import base64
import re
from collections import Counter, defaultdict
from html import escape
from typing import Any

from .results import Document

_GROUPS = {
    "Checks": ("passed", "failed"),
    "Goals of autoHMC": ("met", "missed"),
    "Claims of the paper": ("reproduced", "not reproduced", "inconclusive"),
    "Not run": ("skipped",),
}
_QUICK = (
    "For all the real models, and the claims that need long runs: --profile standard."
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; color: #1c1c1c; background: #fff }
table { border-collapse: collapse; margin: .5rem 0 1rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left;
         vertical-align: top; font-variant-numeric: tabular-nums }
img { max-width: 100% } details { overflow-x: auto } summary { cursor: pointer }
.outcome { font-weight: 600; white-space: nowrap; color: #6b5b00 }
.passed, .met, .reproduced { color: #11692f }
.failed, .missed, .not-reproduced { color: #b3261e }
"""


def summary(document: Document) -> str:
    """One screen: a line for each experiment, and then all that needs attention."""
    lines, attention, skipped = [""], [], defaultdict(list)
    for entry in document["experiments"]:
        counts = Counter(verdict["outcome"] for verdict in entry["verdicts"])
        listed = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
        lines.append(f"{entry['title']:38} {listed}")
        for v in entry["verdicts"]:
            if v["outcome"] == "skipped":
                skipped[v["evidence"]].append(entry["name"])
            elif v["outcome"] in ("failed", "missed", "not reproduced"):
                attention.append(
                    f"{v['outcome'].upper()}: {v['statement']} ({v['evidence']})"
                )
    attention += [
        f"SKIPPED {', '.join(names)}: {reason}" for reason, names in skipped.items()
    ]
    lines += ["", *attention] if attention else []
    lines += ["", _QUICK] if document["profile"] == "quick" else []
    return "\n".join([*lines, _tally(document)])


def tables(document: Document, names: list[str]) -> str:
    """The first three tables of each experiment that is named, in Markdown."""
    lines = []
    for entry in document["experiments"]:
        for table in entry["tables"][:3] if entry["name"] in names else ():
            if not table["rows"]:
                continue
            lines += ["", f"{entry['title']}. {table['title']}", ""]
            lines.append(markdown(table["columns"], table["rows"]))
    return "\n".join(lines)


def markdown(columns: list[str], rows: list[list]) -> str:
    def text(value: Any) -> str:
        return re.sub(r"[\\*|<]", r"\\\g<0>", _format(value))

    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)


def verdicts(document: Document) -> str:
    lines = []
    for title, members in _grouped(document).items():
        lines += ["", title]
        lines += [
            f"  {v['outcome'].upper():15}{v['statement']} ({v['evidence']})"
            for _, v in members
        ]
    return "\n".join([*lines, "", _tally(document)])


def html(document: Document, figures: dict[str, bytes]) -> str:
    versions = ", ".join(f"{name} {v}" for name, v in document["versions"].items())
    origin = f"Profile {document['profile']}, seed {document['seed']}; {versions}."
    parts = [
        "<!doctype html><html lang=en><meta charset=utf-8>",
        "<meta name=viewport content='width=device-width, initial-scale=1'>",
        f"<title>blackjax-automala validation</title><style>{_STYLE}</style>",
        f"<h1>Validation report</h1><p><b>{escape(_tally(document))}</b>",
        f"<p>{escape(origin)} {_QUICK if document['profile'] == 'quick' else ''}",
    ]
    for title, members in _grouped(document).items():
        parts.append(f"<h2>{title}</h2><table>")
        for name, v in members:
            parts.append(
                f"<tr><td class='outcome {v['outcome'].replace(' ', '-')}'>{v['outcome']}"
                f"<td><a href='#{name}'>{escape(v['statement'])}</a>"
                f"<td>{escape(v['evidence'])}"
            )
        parts.append("</table>")
    parts.append(
        "<h2>Results</h2><p>Unless a figure says otherwise, points are medians over "
        "chains, and bands and bars span all chains."
    )
    for entry in document["experiments"]:
        title = escape(entry["title"])
        parts.append(f"<h3 id='{entry['name']}'>{title}</h3>")
        if image := figures.get(entry["name"]):
            source = "data:image/png;base64," + base64.b64encode(image).decode()
            parts.append(f"<img alt='{title}' src='{source}'>")
        parts += [_html_table(table, not image) for table in entry["tables"]]
    return "\n".join(parts)


def _html_table(table: dict[str, Any], is_open: bool) -> str:
    head = "".join(f"<th>{escape(column)}" for column in table["columns"])
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(_format(value))}" for value in row)
        for row in table["rows"]
    )
    return (
        f"<details{' open' * is_open}><summary>{escape(table['title'])}</summary>"
        f"<table><tr>{head}{body}</table></details>"
    )


def _grouped(document: Document) -> dict[str, list[tuple[str, dict]]]:
    every = [(e["name"], v) for e in document["experiments"] for v in e["verdicts"]]
    groups = {
        title: [(name, v) for name, v in every if v["outcome"] in outcomes]
        for title, outcomes in _GROUPS.items()
    }
    return {title: members for title, members in groups.items() if members}


def _tally(document: Document) -> str:
    sentences = []
    for title, members in _grouped(document).items():
        counts = Counter(verdict["outcome"] for _, verdict in members)
        listed = ", ".join(f"{counts[outcome]} {outcome}" for outcome in _GROUPS[title])
        sentences.append(f"{title}: {listed}.")
    return " ".join(sentences)


def _format(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return "" if value is None else str(value)
