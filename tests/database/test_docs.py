"""The docs' SQL runs, and prints what the docs say."""

import re
import subprocess
import uuid
from pathlib import Path

import pytest

from tests.helpers import (
    client_tool,
    one,
    process,
    url_of,
)

pytestmark = pytest.mark.database

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = re.compile(r"```sql\n(.*?)```\n(?:```text\n(.*?)```\n)?", re.DOTALL)


def psql(db, script):
    options = [
        "-Xq",
        "-v",
        "ON_ERROR_STOP=1",
        "-P",
        "footer=off",
        "-c",
        "SET timezone = 'UTC'",
        "-f",
        "-",
    ]
    done = subprocess.run(
        [client_tool(db, "psql"), *options, url_of(db)],
        input=script,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return "\n".join(line.rstrip() for line in done.stdout.rstrip().splitlines())


@pytest.mark.parametrize(
    ("page", "fewest"), [("sql.md", 12), ("weather.md", 5), ("billing.md", 8), ("portfolios.md", 1)]
)
def test_the_examples_print_what_the_page_shows(db, page, fewest):
    examples = EXAMPLE.findall((DOCS / page).read_text())
    assert len(examples) >= fewest
    for script, shown in examples:
        printed = psql(db, script)
        assert not shown or printed == shown.rstrip(), script
        assert process(db, ("repair", "forecast")).failures == 0


def test_the_dba_guide(db):
    role = f"loadrepair_test_{uuid.uuid4().hex[:12]}"
    script = "".join(script for script, _ in EXAMPLE.findall((DOCS / "dba.md").read_text()))
    psql(db, script.replace("bi_tool", role) + f"DROP ROLE {role};")
    assert one(db, "SELECT keep_forecast_issues::text FROM loadrepair.settings") == "90 days"
