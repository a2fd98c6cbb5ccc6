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
    """Read a base load, either for particular dates or as a typical day.

    The base load is the demand for electricity other than charging. The source has one value per
    interval of time. :doc:`/reference/input-files` describes the layouts that are recognised.

    Parameters
    ----------
    source : str, path, pandas.DataFrame or pandas.Series
        A file of any kind that `read_sessions` takes, a DataFrame, or a Series indexed by time.
    timezone : str or datetime.tzinfo, optional
        The zone of times that do not state one. The default is the zone of the slots that you
        pass to `LoadCurve.on`.
    columns : dict, optional
        Maps a role to a column's name, for columns that are not recognised. The roles are
        ``load``, ``time``, ``date`` (if it has its own column) and ``time_zone``.
    units : dict, optional
        ``{"load": unit}``, where the unit is a mean power (W, kW, MW, GW) or the energy of each
        interval (Wh, kWh, MWh, GWh). It overrides the unit in the header.
    date_order, decimal, encoding, sheet : str, optional
        As for `read_sessions`.
    where : dict, optional
        Keep only the rows with these values, such as ``{"season": "winter"}``. If that leaves one
        day out of several, the day is used as a typical day.
    day : str or datetime.date, optional
        A date in the file, such as ``"2024-01-17"``, to use as a typical day for any date.
    stamps : {"start", "end"}, optional
        Whether each time is the start or the end of its interval. The default is the start,
        unless the file shows otherwise.

    Returns
    -------
    LoadCurve
        The load in kW.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the option to give.

    See Also
    --------
    read_prices : Read prices in the same layouts.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_load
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
    """Read energy prices or carbon intensities, for particular dates or as a daily tariff.

    :doc:`/reference/input-files` describes the layouts and units that are recognised.

    Parameters
    ----------
    source : str, path, pandas.DataFrame or pandas.Series
        A file of any kind that `read_sessions` takes, a DataFrame, or a Series indexed by time.
    timezone, date_order, decimal, encoding, sheet, where, day, stamps : optional
        As for `read_load`.
    columns : dict, optional
        Maps a role to a column's name, for columns that are not recognised. The roles are
        ``price``, ``time``, ``date`` (if it has its own column) and ``time_zone``.
    units : dict, optional
        ``{"price": unit}``, where the unit is a currency or a mass of CO2 per unit of energy, such
        as ``"EUR/MWh"``, ``"ct/kWh"`` or ``"g/kWh"``. It overrides the unit in the file.

    Returns
    -------
    PriceCurve
        The prices per kWh, in the same currency or in grams of CO2.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the option to give.

    Examples
    --------
    >>> import pandas as pd
    >>> from dpdist.problems.ev_charging.readers import read_prices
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
