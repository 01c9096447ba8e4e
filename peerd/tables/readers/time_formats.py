"""Dates and times in SPSS, Stata and SAS, which only a display format tells from numbers."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Source

_DAY = 86400
_FROM_1582, _FROM_1960 = -141428 * _DAY, -3653 * _DAY
_ISO = "([BE]|IS)8601"
_LANGUAGES = (
    "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
# The library knows too few formats. Each here has the seconds in its unit, and its start in
# seconds since 1970, or None for a duration. SAS's users name their own formats as they like, so
# the names are spelt out.
_SAS = (
    (rf"DATETIME|DATEAMPM|MDYAMPM|NLDATM.*|{_ISO}D[NTXZ]", 1, _FROM_1960),
    (rf"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|{_ISO}(T[MXZ]|LZ)", 1, None),
    (
        r"DATE|NLDATE.*|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|YEAR"
        rf"|WEEKDAT[EX]|WORDDAT[EX]|EURDF(DD|DE|MY)|{_ISO}DA",
        _DAY,
        _FROM_1960,
    ),
)
_SAS_IN_REVISION_2 = (*_SAS, (r"DT[A-Z]+", 1, _FROM_1960))
_DATE_PARTS = r"DAY|DOWNAME|JULDAY|MONNAME|MONTH|QTRR?|WEEKDAY|WEEK[UVW]"
_SAS_NOW = (
    *_SAS,
    (rf"DT(DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|{_ISO}LX|{_LANGUAGES}DFDT", 1, _FROM_1960),
    (r"NLTIMAP", 1, None),
    (
        rf"{_DATE_PARTS}|YYWEEK[UVW]|YYQZ|PDJUL[GI]|MINGUO|NENGO|HDATE|HEBDATE"
        rf"|{_LANGUAGES}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
        _DAY,
        _FROM_1960,
    ),
)
_OTHERS = {
    "sav": ((r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", 1, _FROM_1582), (r"[DM]?TIME", 1, None)),
    "dta": ((r"%-?T?D.*", _DAY, _FROM_1960), (r"%-?TC.*", 0.001, _FROM_1960)),
}


def as_times(
    source: Source, index: int, values: Vector, format: str, shown: str, *, as_before: bool
) -> Any:
    """A column with the display format `shown` as timestamps or durations, or else None.

    `as_before` is for a model of revision 2 or less, which must get what it was fitted to.
    """
    shown, absent = shown.upper().rstrip("0123456789."), np.isnan(values)
    if re.match("%-?T[WMQHB]", shown):
        source.warn(
            f"{source.column(index)} holds periods, which are read as their count since 1960. "
            "Convert them if another site has them as text or dates",
            "periods",
            source.named(index),
        )
    table = _OTHERS.get(format, _SAS_IN_REVISION_2 if as_before else _SAS_NOW)
    for pattern, unit, start in table:
        if not re.fullmatch(pattern, shown):
            continue
        if re.fullmatch(_DATE_PARTS, shown) and np.isin(values[~absent], range(367)).all():
            return None  # months or days as such, and not dates that all fall in 1960
        if not (np.abs(values[~absent]) < 1e12 / unit).all():
            raise InputError(f"{source.column(index)} has a date or time out of range")
        ticks = np.round((np.where(absent, 0, values) * unit + (start or 0)) * 1e6)
        kind = pa.duration("us") if start is None else pa.timestamp("us")
        return pa.array(ticks.astype(np.int64), kind, mask=absent)
    return None
