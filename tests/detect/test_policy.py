import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from loadrepair.detect import REASONS, Policy, detect
from loadrepair.detect.policy import Thresholds
from loadrepair.errors import InputError

ZEROS = slice(1000, 1004)


@pytest.fixture
def damaged(meters):
    x = meters["feeder"].values.copy()
    x[ZEROS] = 0
    x[2000] = 2.3 * x.max()
    return meters["feeder"].with_values(x)


def test_empty_json_is_the_default():
    assert Policy.from_json({}) == Policy()


@pytest.mark.parametrize(
    ("settings", "flagged", "replaced"),
    [
        ({}, 5, 4),
        ({"detector": "none"}, 0, 0),
        ({"actions": {"zero": "suspect"}}, 5, 0),
        ({"actions": {"zero": "ignore"}}, 1, 0),
        ({"actions": {"spike": "replace"}}, 5, 5),
        ({"thresholds": {"zero_minutes": 90}}, 1, 0),
        ({"thresholds": {"longest_hours": 0.5}}, 5, 0),
        ({"thresholds": {"spike_replace": 2}}, 5, 5),
        ({"thresholds": {"spike_suspect": 5, "jolt_suspect": 100}}, 4, 4),
    ],
)
def test_settings_change_the_verdicts(damaged, settings, flagged, replaced):
    verdicts = detect(damaged, Policy.from_json(settings))
    assert (np.count_nonzero(verdicts.reason), verdicts.replace.sum()) == (flagged, replaced)


def test_ignoring_one_reason_lets_another_claim_the_slot(meters):
    x = meters["feeder"].values.copy()
    x[1000] = -1e6
    policy = Policy.from_json({"actions": {"sign": "ignore"}})
    assert REASONS[detect(meters["feeder"].with_values(x), policy).reason[1000]] == "spike"


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ([], "JSON object"),
        ({"detecter": "none"}, "detecter"),
        ({"detector": ["pdae"]}, "habits"),
        ({"actions": "replace"}, "detection.actions"),
        ({"actions": {"": "replace"}}, "stuck"),
        ({"actions": {"spike": "drop"}}, "drop"),
        ({"thresholds": {"sigma": 3}}, "sigma"),
        ({"thresholds": {"spike_replace": "3"}}, "spike_replace"),
        ({"thresholds": {"spike_replace": True}}, "spike_replace"),
        ({"thresholds": {"spike_replace": float("nan")}}, "from 1 to"),
        ({"thresholds": {"longest_hours": -1}}, "from 0 to 336"),
    ],
)
def test_bad_settings_are_named(settings, named):
    with pytest.raises(InputError, match=named):
        Policy.from_json(settings)


def test_the_manual_gives_every_default():
    manual = (Path(__file__).parents[2] / "docs/detection.md").read_text()
    listed = {k: float(v) for k, v in re.findall(r"^\| `(\w+)` \| ([\d.]+) \|", manual, re.M)}
    assert listed == {setting.name: setting.default for setting in fields(Thresholds)}
