"""Tables reach the docs between their markers, and nowhere else."""

import re
from pathlib import Path

from benchmarks.__main__ import BENCHMARKS
from validation.experiments import EXPERIMENTS
from validation.publish import publish, tables_of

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


def test_the_docs_publish_every_experiment_and_benchmark_and_no_other():
    text = "".join(
        (ROOT / "docs" / page).read_text()
        for page in ("results.md", "speed.md", "paper.md")
    )
    markers = " ".join(re.findall(r"<!-- table (.*) -->", text))
    names = {name.partition(".")[0] for name in markers.split()}
    parts_of_wide, needs_a_device = {"wide_dev", "wide_handful"}, {"gpu"}
    assert names == {*EXPERIMENTS, *BENCHMARKS} - parts_of_wide - needs_a_device


def test_verdicts_are_a_table_without_those_that_were_skipped():
    verdicts = [
        {"statement": "A claim", "outcome": outcome, "evidence": "2 for"}
        for outcome in ("reproduced", "skipped")
    ]
    document = {"experiments": [{"name": "path", "tables": [], "verdicts": verdicts}]}
    rows = tables_of(document)["path.verdicts"]["rows"]
    assert rows == [["A claim", "reproduced", "2 for"]]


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
