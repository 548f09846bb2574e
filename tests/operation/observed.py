"""The published stays that `iesenv.draw_sessions` is fitted to, as its figures were taken from them."""

import pandas as pd

KWH_PER_MILE = 1.8  # the default of Borlaug et al.


def workplace(shared):
    """Those that took any energy, and lasted at most a day."""
    rows = pd.read_csv(shared / "data" / "ev_workplace" / "station_data_dataverse.csv")
    arrival = pd.to_datetime("20" + rows["created"].str[2:])  # The years are written 0014 and 0015.
    hour = (arrival - arrival.dt.normalize()) / pd.Timedelta(hours=1)
    stays = pd.DataFrame({"hour": hour, "hours": rows["chargeTimeHrs"], "kwh": rows["kwhTotal"]})
    return stays.assign(weekday=arrival.dt.weekday).query("kwh > 0 and hours <= 24")


def depot(shared):
    """Each vehicle-day's longest time off shift. The file cuts a night in two, and its ends are joined again."""
    stays = []
    for file in sorted((shared / "data" / "ev_depot").glob("*/veh_schedules.csv")):
        rows = pd.read_csv(file)
        rows["hour"] = pd.to_timedelta(rows["start_time"]) / pd.Timedelta(hours=1)
        for _, day in rows.groupby("veh_op_day_id"):
            off = day[day["on_shift"] == 0]
            spans = dict(zip(off["hour"], off["total_time_s"] / 3600, strict=True))
            if len(spans) > 1 and not day["on_shift"].iloc[[0, -1]].any():
                spans[max(spans)] += spans.pop(0.0)
            hour = max(spans, key=spans.get)
            stays.append({"hour": hour, "hours": spans[hour], "kwh": day["vmt"].sum() * KWH_PER_MILE})
    return pd.DataFrame(stays)
