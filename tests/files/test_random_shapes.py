"""A known fleet, written in a random shape, reads back exactly."""

import csv
import gzip
import io
import os
import random
from contextlib import suppress
from datetime import timedelta

import pytest

from loadrepair.errors import InputError
from tests.files.known import assert_holds, slots

SEEDS = range(int(os.environ.get("LOADREPAIR_TEST_SHAPES", 80)))

# A zone, and a day on which, or before which, its clocks may change.
PERIODS = [
    ("Europe/Berlin", "2023-03-25"),
    ("Europe/London", "2023-10-28"),
    ("America/Chicago", "2022-11-05"),
    ("America/Chicago", "2022-03-12"),
    ("America/Santiago", "2023-03-31"),
    ("Australia/Adelaide", "2023-04-01"),
    ("Asia/Kolkata", "2023-12-30"),
]
# Meter, date, time, from, to, value, cost.
LANGUAGES = [
    ("Meter ID", "Date", "Time", "Start", "End", "Consumption", "Cost"),
    ("Zählpunkt", "Datum", "Uhrzeit", "von", "bis", "Verbrauch", "Preis"),
    ("Compteur", "Date", "Heure", "Début", "Fin", "Énergie", "Coût"),
    ("CUPS", "Fecha", "Hora", "Desde", "Hasta", "Consumo", "Precio"),
    ("POD", "Data", "Ora", "Inizio", "Fine", "Prelievo", "Importo"),
    ("EAN", "Datum", "Tijd", "Van", "Tot", "Verbruik", "Kosten"),
]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.000"]


def time_columns(rng, names, minutes):
    """Headers, a function from a slot to its cells, and the value of --stamps."""
    _, date, time, start, end, _, _ = names
    day, clock = rng.choice(DATES), rng.choice(CLOCKS)
    both = f"{day} {clock}"
    last_minute = timedelta(minutes=minutes - 1)
    return rng.choice(
        [
            ([time], lambda s: [f"{s.start:{both}}"], None),
            ([time], lambda s: [f"{s.end:{both}}"], "end"),
            ([end], lambda s: [f"{s.end:{both}}"], None),
            ([time], lambda s: [s.start.isoformat()], None),
            ([f"{time} (UTC)"], lambda s: [f"{s.utc:{both}}"], None),
            ([time], lambda s: [f"{s.utc.timestamp():.0f}"], None),
            ([date, time], lambda s: [f"{s.start:{day}}", f"{s.start:{clock}}"], None),
            ([start, end], lambda s: [f"{s.start:{both}}", f"{s.end:{both}}"], None),
            ([time], lambda s: [f"{s.start:{both}} - {s.end:{both}}"], None),
            (
                [date, start, end],
                lambda s: [
                    f"{s.start:{day}}",
                    f"{s.start:{clock}}",
                    f"{s.start + last_minute:{clock}}",
                ],
                None,
            ),
        ]
    )


def random_file(rng):
    """The content, the options that it needs, and the fleet in it."""
    zone, first = rng.choice(PERIODS)
    minutes, names = rng.choice([10, 15, 30, 60]), rng.choice(LANGUAGES)
    ids = rng.sample(["A-17", "B 2", "0042", "C9"], rng.randint(1, 3))
    fleet = {name: slots(first, 3, minutes, zone, rng.randrange(999)) for name in ids}
    headers, times, stamps = time_columns(rng, names, minutes)
    holes = {(name, rng.randrange(1, 70)) for name in ids for _ in range(3)}
    decimal, separator = rng.choice([".,", ".;", ",;", ".\t", ",\t", ",,", ".|"])

    def cell(name, at):
        return "" if (name, at) in holes else str(fleet[name][at].value).replace(".", decimal)

    grid = list(enumerate(fleet[ids[0]]))
    if rng.random() < 0.4:
        header = [*headers, *(f"{name} [kWh]" for name in ids)]
        rows = [[*times(slot), *(cell(name, at) for name in ids)] for at, slot in grid]
    else:
        header = [names[0], *headers, f"{names[5]} (kWh)", names[6]]
        pairs = [(name, at, slot) for name in ids for at, slot in grid]
        pairs.sort(key=lambda pair: pair[1] if minutes > 15 else 0)
        rows = [[name, *times(slot), cell(name, at), "0"] for name, at, slot in pairs]
    rows = [header, *(rows[::-1] if rng.random() < 0.3 else rows)]
    order = rng.sample(range(len(header)), len(header))
    rows = [[row[column] for column in order] for row in rows]
    rows.insert(rng.randrange(1, len(rows)), [])
    rows[:0] = rng.choice(
        [[], [["Load profile"], []], [["Period", first, "2024-01-01"], ["x", "1"]]]
    )
    rows += rng.choice([[], [[], ["End of report"]], [[""] * len(header)]])
    for name, series in fleet.items():
        fleet[name] = [slot for at, slot in enumerate(series) if (name, at) not in holes]
    return saved(rng, rows, separator), {"timezone": zone, "stamps": stamps}, fleet


def saved(rng, rows, separator):
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=separator,
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n", f"{separator}\n"]),
    ).writerows(rows)
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content) if rng.random() < 0.2 else content


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_shape_reads_back(read, seed):
    content, options, fleet = random_file(random.Random(seed))
    meters = read(content, **options)
    assert sorted(meters) == sorted(fleet)
    for name, series in fleet.items():
        assert_holds(meters[name], series, "kWh")


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, seed):
    rng = random.Random(seed)
    content, options, _ = random_file(rng)
    damaged = bytearray(content[: rng.choice([60, 150, 400, 3000])])
    for _ in range(rng.randrange(6)):
        at = rng.randrange(len(damaged))
        damaged[at : at + rng.randrange(3)] = rng.choice(
            [b"", b'"', b"\n", b",", b";", b"9", b"\0"]
        )
    with suppress(InputError):
        for meter in read(bytes(damaged), **options).values():
            assert (meter.stamps[1:] > meter.stamps[:-1]).all()
