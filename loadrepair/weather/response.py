"""A meter's fitted response to the weather and the calendar."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loadrepair.series import Covariate, Floats, Series
from loadrepair.weather.features import VERSION, Hours, Terms, calendar_terms, weather_terms


@dataclass(frozen=True, eq=False)
class Response:
    """One linear model for each wall-clock hour: `scale * (calendar terms + weather terms)`.

    `calendar` and `weather` hold the coefficients, by hour and term. The weather's part is kept
    within `limits`, so that weather unlike any that was seen cannot give an absurd load.
    """

    variables: tuple[str, ...]
    calendar: Floats
    weather: Floats
    scale: float
    limits: tuple[float, float]
    fitted_until: int  # The local day after the last that it was fitted on.
    has_year: bool
    # The share of the day-ahead RMSE that it saved, on weeks that it was not fitted on.
    gain: float = 0.0
    # How many times larger the errors were on those weeks than on the weeks that it was fitted on.
    optimism: float = 1.0

    def __post_init__(self) -> None:
        # The rounding of a product depends on the layout, and a stored response must give the same
        # forecast as a new one.
        for name in ("calendar", "weather"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float64))

    def effect(self, series: Series) -> Floats:
        """The response in each slot, in the meter's unit; NaN where the weather is not known.

        Only its changes have a meaning, since the meter's mean level is left out.
        """
        if not len(series) or not set(self.variables) <= series.covariates.keys():
            return np.full(len(series), np.nan)
        hours = Hours.of(series)
        calendar = self.calendar @ calendar_terms(hours, self.fitted_until, self.has_year).T
        hourly = calendar + self.weather_part(series.covariates, hours)
        return hours.on_slots(hourly, series) * self.scale

    def weather_part(self, covariates: Mapping[str, Covariate], hours: Hours) -> Floats:
        """The weather's part of the response by hour and day, in units of `scale`."""
        terms, known = weather_terms(covariates, self.variables, hours)
        return np.where(known, self.applied_to(terms), np.nan)

    def applied_to(self, terms: Terms) -> Floats:
        """The weather's part for terms whose first axis is the hour, in units of `scale`."""
        part = terms.reshape(24, -1, terms.shape[-1]) @ self.weather.astype(np.float32)[..., None]
        return part.reshape(terms.shape[:-1]).astype(np.float64).clip(*self.limits)

    def to_bytes(self) -> bytes:
        """The response as a line of JSON and then its coefficients, compressed, to be stored."""
        header = vars(self) | {"version": VERSION, "calendar": self.calendar.shape[1]}
        coefficients = np.hstack([self.calendar, header.pop("weather")], dtype="<f8")
        return zlib.compress(f"{json.dumps(header)}\n".encode() + coefficients.tobytes())

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Response | None":
        """Load a stored response. It is None if it is damaged or of another version."""
        try:
            line, _, numbers = zlib.decompress(stored).partition(b"\n")
            header = json.loads(line)
            if header.pop("version") != VERSION:
                return None
            coefficients = np.frombuffer(numbers, "<f8").reshape(24, -1)
            header["calendar"], header["weather"] = np.hsplit(coefficients, [header["calendar"]])
            return cls(**header | {name: tuple(header[name]) for name in ("variables", "limits")})
        except (KeyError, TypeError, ValueError, zlib.error):
            return None
