"""Tables reach the docs between their markers, and nowhere else."""

import re
from pathlib import Path

from validation.experiments import EXPERIMENTS
from validation.publish import publish

ROOT = Path(__file__).parents[2]


def test_only_measured_blocks_are_rewritten(tmp_path):
    page = tmp_path / "README.md"
    kept = "<!-- table wide -->\nolder\n<!-- end -->\n"
    page.write_text(
        f"a\n<!-- table slow large x.models -->\nstale\n<!-- end -->\n{kept}"
    )
    tables = {
        name: {"columns": ["model", "cost"], "rows": [[text, 1234.5]]}
        for name, text in {"slow": "<b>|*", "large": "other"}.items()
    }
    assert publish(tables, tmp_path) == [page]
    text = page.read_text()
    assert text.startswith("a\n") and text.endswith(kept) and "stale" not in text
    assert "| \\<b>\\|\\* | 1,234 |\n| other | 1,234 |" in text
    assert publish(tables, tmp_path) == []


def test_the_results_page_names_experiments_that_exist():
    text = (ROOT / "docs/results.md").read_text()
    markers = " ".join(re.findall(r"<!-- table (.*) -->", text))
    names = {name.partition(".")[0] for name in markers.split()}
    assert names and names <= EXPERIMENTS.keys()


def test_rows_that_were_not_measured_stay_with_their_commit(tmp_path):
    page = tmp_path / "README.md"
    page.write_text(
        "<!-- table slow wide -->\n| model | cost |\n| --- | --- |\n| a | 1 |\n| b | 2 |\n"
        "\nMeasured at commit `earlier`.\n<!-- end -->\n"
    )
    columns = ["model", "cost"]
    publish({"slow": {"columns": columns, "rows": [["a", 3]]}}, tmp_path)
    assert (
        "| a | 3 |\n| b | 2 |\n\nMeasured at commit `earlier` and" in page.read_text()
    )
    publish({"slow": {"columns": columns, "rows": [["a", 4], ["b", 5]]}}, tmp_path)
    assert "earlier" not in page.read_text()
