"""Real exports, which belong to others and are not in the repository."""

import json
from datetime import UTC, datetime
from pathlib import Path

import pytest

from loadrepair.files import ReadOptions, read_meters

FOLDER = Path(__file__).parents[3] / "shared" / "exports"
CASES = json.loads((FOLDER / "expected.json").read_text("utf-8")) if FOLDER.is_dir() else []


def utc(stamp):
    return f"{datetime.fromtimestamp(stamp, UTC):%Y-%m-%dT%H:%M:%SZ}"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"][-30:])
def test_real_export(case):
    args = case["args"]
    options = ReadOptions(
        timezone=args[args.index("--timezone") + 1],
        stamps=args[args.index("--stamps") + 1] if "--stamps" in args else None,
        cumulative="--cumulative" in args or None,
    )
    meters, _ = read_meters(FOLDER / case["file"], options)
    found = [
        (m.unit, len(m.stamps), utc(m.stamps[0]), utc(m.stamps[-1]), round(m.values.sum(), 4))
        for m in meters
    ]
    expected = [(s["unit"], s["count"], s["first"], s["last"], s["sum"]) for s in case["series"]]
    assert sorted(found) == sorted(expected)
