"""A simulated station, written from the rules of OCPP 1.6 and sharing no code with dpdist."""

import datetime as dt
import itertools


def followed(payload, car_kw, *, volts=230, least_amps=6, most_periods=24):
    """The begin, end and kW of each period, in Unix time, as a strict station would charge.

    It refuses too many periods, pauses below its least current, and assumes three phases unless
    it is told. A car of up to 7.4 kW draws on one phase only.
    """
    plan = payload["csChargingProfiles"]["chargingSchedule"]
    periods, start = (
        plan["chargingSchedulePeriod"],
        dt.datetime.fromisoformat(plan["startSchedule"]),
    )
    if len(periods) > most_periods:
        return []
    seconds = [period["startPeriod"] for period in periods] + [plan["duration"]]
    assert seconds[0] == 0
    spans = []
    for period, (begin, end) in zip(periods, itertools.pairwise(seconds), strict=True):
        assert begin < end
        phases, amps = period.get("numberPhases", 3), period["limit"]
        if plan["chargingRateUnit"] == "W":
            amps /= volts * phases
        watts = amps * volts * (1 if car_kw <= 7.4 else phases) * (amps >= least_amps)
        spans.append(
            (start.timestamp() + begin, start.timestamp() + end, min(watts / 1000, car_kw))
        )
    return spans


def kwh_of(spans, since=-float("inf"), until=float("inf")):
    return sum(kw * max(0, min(end, until) - max(begin, since)) for begin, end, kw in spans) / 3600
