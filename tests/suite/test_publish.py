"""Tables reach the docs between their markers, and nowhere else."""

import re
from pathlib import Path

from validation.experiments import EXPERIMENTS
from validation.publish import publish

ROOT = Path(__file__).parents[2]


def test_only_measured_blocks_are_rewritten(tmp_path):
    page = tmp_path / "README.md"
    kept = "<!-- table wide:0 -->\nolder\n<!-- end -->\n"
    page.write_text(
        f"a\n<!-- table slow:0 large:0 x:1 -->\nstale\n<!-- end -->\n{kept}"
    )
    tables = {
        name: {"columns": ["model", "cost"], "rows": [[text, 1234.5]]}
        for name, text in {"slow:0": "<b>|*", "large:0": "other"}.items()
    }
    assert publish(tables, tmp_path) == [page]
    text = page.read_text()
    assert text.startswith("a\n") and text.endswith(kept) and "stale" not in text
    assert "| \\<b>\\|\\* | 1,234 |\n| other | 1,234 |" in text
    assert publish(tables, tmp_path) == []


def test_the_results_page_names_experiments_that_exist():
    text = (ROOT / "docs/results.md").read_text()
    markers = " ".join(re.findall(r"<!-- table (.*) -->", text))
    names = {name.partition(":")[0] for name in markers.split()}
    assert names and names <= EXPERIMENTS.keys()
