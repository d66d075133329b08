"""Moments on the calendar, as measured traffic has them."""

import functools
import re
from datetime import datetime, timezone

_DAY = r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d\d?)\.(\d\d?)\.(\d{4})"
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
_ZONE = r"Z|UTC|GMT|([+-])(\d\d):?(\d\d)?"
_DATE = re.compile(rf"(?:{_DAY})(?:[ T]+{_CLOCK} ?(?:{_ZONE})?)?", re.I)
_OTHER_DATE = re.compile(r"\d\d?[-/]\w{1,3}[-/]\d{2,4}\b|\d\d?:\d\d")
# From 2008 to 2033. A count of nanoseconds from 1 s or 2 s, as simulators write, lies outside.
_LIKELY_EPOCHS = (1.2e9, 2e9)
_LONGEST_RECORDING = 366 * 86400


@functools.lru_cache(maxsize=4096)
def parse_date(text: str) -> float | None:
    """Seconds since 1970, or None if it is no date. Without a zone, it is UTC."""
    if (found := _DATE.fullmatch(text.strip())) is None:
        if _OTHER_DATE.match(text.strip()):
            raise ValueError(
                f"cannot tell the day or month of {text[:40]!r}; write it like 2026-12-25 14:30:00"
            )
        return None
    day = found.group(1, 2, 3) if found[1] else found.group(6, 5, 4)
    year, month, date, hour, minute, second = (int(n or 0) for n in (*day, *found.group(7, 8, 9)))
    try:
        moment = datetime(year, month, date, hour, minute, second, tzinfo=timezone.utc)
    except ValueError as error:
        raise ValueError(f"{text[:40]!r} is no date ({error}); fix it") from None
    offset = 3600 * int(found[12] or 0) + 60 * int(found[13] or 0)
    return moment.timestamp() + float(f"0.{found[10] or 0}") + (found[11] == "-" or -1) * offset


def epoch_unit(first: float, last: float) -> float | None:
    """Seconds in the unit of bare numbers from `first` to `last`, if they count from 1970."""
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        is_likely = _LIKELY_EPOCHS[0] <= first * unit < _LIKELY_EPOCHS[1]
        if is_likely and (last - first) * unit <= _LONGEST_RECORDING:
            return unit
    return None


def format_date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
