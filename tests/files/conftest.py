import pytest

from loadrepair.errors import InputError
from loadrepair.files import ReadOptions, read_meters


@pytest.fixture
def save(tmp_path):
    def save(content, name="home.csv"):
        if isinstance(content, list):
            content = "\n".join(content) + "\n"
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(save):
    """Reads lines, text or bytes into meters by id. `read.summary` is the last summary."""

    def read(content, name="home.csv", **options):
        meters, read.summary = read_meters(save(content, name), ReadOptions(**options))
        return {meter.meter_id: meter for meter in meters}

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal
