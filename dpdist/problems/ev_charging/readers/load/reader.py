"""Reading a base load, and reading prices."""

import datetime
import os
from collections.abc import Mapping

import pandas as pd

from . import load_values, price_values
from .curve import LoadCurve, PriceCurve
from .series import Quantity, read_curve

_LOAD = Quantity(
    curve=LoadCurve,
    find_column=load_values.find_load,
    read_values=load_values.read_values,
    may_be_a_tariff=False,
)
_PRICE = Quantity(
    curve=PriceCurve,
    find_column=price_values.find_price,
    read_values=price_values.read_values,
    may_be_a_tariff=True,
)


def read_load(
    source: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    *,
    timezone: str | datetime.tzinfo | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Mapping[str, object] | None = None,
    day: str | datetime.date | None = None,
    stamps: str | None = None,
) -> LoadCurve:
    """Read a base load: one row for each interval, dated or by clock time.

    What the file leaves open is asked about with an `InputError` that names the option.

    Parameters
    ----------
    source
        A DataFrame, a Series indexed by time, or the path of a file as for `read_sessions`.
    timezone
        The zone of times that state none. Without it they are in the zone of the slots.
    columns
        The column for each role that is not recognised: ``time``, ``load``, ``date`` (where it
        stands apart) and ``time_zone``.
    units
        ``{"load": unit}``: a mean power (W, kW, MW, GW) or the energy of each interval (Wh, kWh,
        MWh, GWh). It overrides the header's.
    date_order, decimal, encoding, sheet
        As for `read_sessions`.
    where
        Keep only the rows with these values, such as ``{"season": "winter"}``. If that leaves one
        day of several, it is a typical day.
    day
        Use this date of the file as a typical day, for any date.
    stamps
        ``"start"`` or ``"end"``: which end of its interval each time is.

    Returns
    -------
    LoadCurve

    Examples
    --------
    >>> meter = pd.DataFrame({"Hour ending": [8, 16, 24], "Usage (kWh)": [4, 8, 16]})
    >>> read_load(meter).on(pd.date_range("2024-03-15", periods=4, freq="8h", tz="UTC"))
    array([0.5, 1. , 2. ])
    """
    return read_curve(
        _LOAD,
        source,
        timezone=timezone,
        columns=columns,
        units=units,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        where=where,
        day=day,
        stamps=stamps,
    )


def read_prices(
    source: "str | os.PathLike[str] | pd.DataFrame | pd.Series",
    *,
    timezone: str | datetime.tzinfo | None = None,
    columns: Mapping[str, str | None] | None = None,
    units: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: Mapping[str, object] | None = None,
    day: str | datetime.date | None = None,
    stamps: str | None = None,
) -> PriceCurve:
    """Read prices of energy, or carbon intensities: dated, or a daily tariff by clock time.

    What the file leaves open is asked about with an `InputError` that names the option.

    Parameters
    ----------
    source, timezone, date_order, decimal, encoding, sheet, where, day, stamps
        As for `read_load`.
    columns
        The column for each role that is not recognised: ``price``, ``time``, ``date`` (where it
        stands apart) and ``time_zone``.
    units
        ``{"price": unit}``: a currency or a mass of CO2 for an amount of energy, such as
        ``"EUR/MWh"``, ``"ct/kWh"`` or ``"g/kWh"``. It overrides the file's.

    Returns
    -------
    PriceCurve

    Examples
    --------
    >>> tariff = pd.DataFrame({"From": ["06:00", "22:00"], "Price (EUR/MWh)": [300, 120]})
    >>> prices = read_prices(tariff)
    >>> prices.on(pd.date_range("2024-03-15 20:00", periods=4, freq="h", tz="Europe/Oslo"))
    array([0.3 , 0.3 , 0.12])
    """
    return read_curve(
        _PRICE,
        source,
        timezone=timezone,
        columns=columns,
        units=units,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        where=where,
        day=day,
        stamps=stamps,
    )
