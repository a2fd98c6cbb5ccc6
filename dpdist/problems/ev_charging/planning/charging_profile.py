"""One session's limits over time, and the OCPP 1.6 message that carries them."""

import datetime as dt
from typing import Any

import attrs

from dpdist._support.checks import whole
from dpdist.errors import InputError

LARGEST_ID = 2**31 - 1  # OCPP's integers have 32 bits and a sign


@attrs.frozen(kw_only=True)
class ChargingProfile:
    """The limits that one station is to hold during one session. It is private to that session.

    :meth:`Station.profile` makes one.

    Attributes
    ----------
    id
        The ``chargingProfileId``. A station replaces a profile by a later one with the same id.
    start
        In UTC, to the second.
    duration
        In seconds. After it the station has no limit.
    unit
        ``"W"`` for watts over all phases, or ``"A"`` for amps per phase.
    phases
        The number of phases that the limits are meant for.
    periods
        Pairs of the seconds since `start`, and the limit from then on.

    Examples
    --------
    See :class:`Station`.
    """

    id: int
    start: dt.datetime
    duration: int
    unit: str
    phases: int
    periods: tuple[tuple[int, float], ...]

    def payload(self, *, connector: int = 1, transaction: int | None = None) -> dict[str, Any]:
        """The OCPP 1.6 ``SetChargingProfile`` request, with an absolute ``TxProfile``.

        Parameters
        ----------
        connector
            The ``connectorId``, from 1.
        transaction
            The ``transactionId`` that the central system gave the session. None leaves it out.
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


def _integer(name: str, value: Any, least: int) -> int:
    if whole(name, value, least=least) > LARGEST_ID:
        raise InputError(f"{name} is {value}. Give at most {LARGEST_ID}, the largest in OCPP.")
    return int(value)
