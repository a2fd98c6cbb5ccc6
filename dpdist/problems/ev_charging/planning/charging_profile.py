"""One session's limits over time, and the OCPP 1.6 message that carries them."""

import datetime as dt
from typing import Any

import attrs

from dpdist._support.checks import whole
from dpdist.errors import InputError

LARGEST_ID = 2**31 - 1  # OCPP's integers have 32 bits and a sign


@attrs.frozen(kw_only=True)
class ChargingProfile:
    """The power limits that a station applies during one session.

    :meth:`Station.profile` makes one. It reveals that session's data, so send it only to that
    session's station.

    Attributes
    ----------
    id : int
        The ``chargingProfileId``. A station replaces a profile with a later one of the same id.
    start : datetime
        When the profile starts, in UTC, to the second.
    duration : int
        The length of the profile in seconds. After that, the station applies no limit.
    unit : str
        The unit of the limits: ``"W"`` for watts over all phases, or ``"A"`` for amps per phase.
    phases : int
        The number of phases that the limits assume.
    periods : tuple of (int, float)
        For each period, its start in seconds since `start`, and its limit in `unit`.

    Examples
    --------
    >>> import datetime as dt
    >>> from dpdist.problems.ev_charging.planning import Station
    >>> edges = [dt.datetime(2025, 1, 15, hour, tzinfo=dt.UTC) for hour in (18, 19, 20)]
    >>> profile = Station().profile(edges, [0.0, 3.7], max_rate=7.4, key="car 1")
    >>> profile.duration, profile.periods
    (7200, ((0, 0), (3600, 3700)))
    >>> profile.payload(connector=2)["connectorId"]
    2
    """

    id: int
    start: dt.datetime
    duration: int
    unit: str
    phases: int
    periods: tuple[tuple[int, float], ...]

    def payload(self, *, connector: int = 1, transaction: int | None = None) -> dict[str, Any]:
        """Build the OCPP 1.6 ``SetChargingProfile`` request for this profile.

        The profile is an absolute ``TxProfile``, which needs a running transaction. So send the
        request after you have answered the station's ``StartTransaction``.

        Parameters
        ----------
        connector
            The ``connectorId``, 1 or higher.
        transaction
            The ``transactionId`` that the central system gave the session. None leaves it out.

        Returns
        -------
        dict
            The request's payload, ready to be encoded as JSON.
        """
        profile: dict[str, Any] = {"chargingProfileId": self.id}
        if transaction is not None:
            profile["transactionId"] = _integer("transaction", transaction, -LARGEST_ID - 1)
        profile |= {
            "stackLevel": 0,
            "chargingProfilePurpose": "TxProfile",
            "chargingProfileKind": "Absolute",
            "chargingSchedule": {
                "startSchedule": f"{self.start:%Y-%m-%dT%H:%M:%SZ}",
                "duration": self.duration,
                "chargingRateUnit": self.unit,
                "chargingSchedulePeriod": [
                    {"startPeriod": second, "limit": limit, "numberPhases": self.phases}
                    for second, limit in self.periods
                ],
            },
        }
        return {"connectorId": _integer("connector", connector, 1), "csChargingProfiles": profile}


def _integer(name: str, value: Any, minimum: int) -> int:
    if whole(name, value, least=minimum) > LARGEST_ID:
        raise InputError(f"{name} is {value}. Give at most {LARGEST_ID}, the largest in OCPP.")
    return int(value)
