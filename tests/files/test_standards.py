"""NEM12 and Green Button."""

import pytest

from tests.files.known import assert_holds, slots

DAY = slots("2024-01-31", days=1, minutes=30, zone="Australia/Brisbane")
VALUES = ",".join(str(slot.value) for slot in DAY)
HOURS = slots("2024-01-31", days=1, minutes=60)


def nem12(*records):
    return ["100,NEM12,202402010000,FROM,TO", "200,N1,E1B1,1,E1,N1,S1,KWH,30,", *records, "900"]


def test_nem12_is_in_market_time_whatever_the_meters_zone(read):
    lines = nem12(f"300,20240131,{VALUES},A,,,,", "200,N1,E1B1,2,B1,N1,S1,Wh,30,")
    lines.insert(-1, f"300,20240131,{VALUES},S14,32,,,")
    meters = read(lines, timezone="Australia/Sydney")
    assert_holds(meters["N1:E1"], DAY, "kWh")
    assert_holds(meters["N1:B1"], DAY, "Wh")
    assert not meters["N1:E1"].estimated.any()
    assert meters["N1:B1"].estimated.all()


def test_nem12_quality_by_interval(read):
    qualities = ["400,1,2,N,,", "400,3,6,F19,,", "400,7,48,A,,", "500,O,S01,,"]
    meter = read(nem12(f"300,20240131,{VALUES},V,,,,", *qualities))["N1:E1"]
    assert_holds(meter, DAY[2:])
    assert meter.estimated.tolist() == [True] * 4 + [False] * 42


def test_nem12_saved_by_a_german_spreadsheet(read):
    lines = nem12(f"300,20240131,{VALUES},A,,,,")
    resaved = [line.replace(",", ";").replace(".", ",") + ";;;" for line in lines]
    assert_holds(read(resaved)["N1:E1"], DAY)


@pytest.mark.parametrize(
    "record",
    [
        f"300,20240131,{VALUES},1,A,,,,",
        f"300,20240131,{VALUES[:40]}",
        f"300,20240132,{VALUES},A",
        f"300,99990131,{VALUES},A",
        f"300,20240131,x{VALUES},A",
        "400,1,48,A",
        "200,N1,E1B1,1,E1,N1,S1,KWH,7,",
        "350,1",
    ],
)
def test_a_bad_nem12_record_is_named(refusal, record):
    assert "line 3:" in refusal(nem12(record))


def entry(address, content, related=""):
    links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
    return f"<entry>{links}<content>{content}</content></entry>"


def channel(point, number, flow, power=0, uom=72):
    """Its readings come first, so that only the links tie them to their type."""
    reading, kind = f"User/9/UsagePoint/{point}/MeterReading/{number}", f"ReadingType/{number}"
    intervals = "".join(
        f"<e:IntervalReading><e:ReadingQuality><e:quality>{8 if at == 3 else 17}</e:quality>"
        f"</e:ReadingQuality><e:timePeriod><e:duration>3600</e:duration><e:start>"
        f"{slot.utc.timestamp():.0f}</e:start></e:timePeriod><e:value>{slot.value * 1000:.0f}"
        "</e:value></e:IntervalReading>"
        for at, slot in enumerate(HOURS)
    )
    fields = {"flowDirection": flow, "powerOfTenMultiplier": power, "uom": uom}
    described = "".join(f"<e:{tag}>{text}</e:{tag}>" for tag, text in fields.items())
    return (
        entry(f"{reading}/IntervalBlock/1", f"<e:IntervalBlock>{intervals}</e:IntervalBlock>")
        + entry(reading, "<e:MeterReading/>", kind)
        + entry(kind, f"<e:ReadingType>{described}</e:ReadingType>")
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_green_button(read, encoding):
    points = "".join(entry(f"User/9/UsagePoint/{n}", "<e:UsagePoint/>") for n in (1, 2))
    channels = channel(1, 1, 1, -3) + channel(1, 2, 19) + channel(2, 3, 1, uom=169)
    feed = f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{points}'
    text = f'\n<?xml version="1.0" encoding="UTF-8"?>{feed}{channels}</feed>'
    meters = read(text.encode(encoding))
    assert list(meters) == ["9-1:export", "9-1:import"]
    assert_holds(meters["9-1:import"], HOURS, "Wh")
    assert meters["9-1:export"].values[0] == round(HOURS[0].value * 1000)
    assert meters["9-1:import"].estimated.nonzero()[0].tolist() == [3]
    assert read.summary.skipped["readings that are not electricity"] == 24
