"""A small feeder, and price files in the layout of each market. All prices are invented."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

FEEDER = """\
clear
new circuit.small basekv=4.16 bus1=650
new line.main bus1=650 bus2=0632 phases=3 r1=0.2 x1=0.5 r0=0.4 x0=1.2 length=1
new line.spur bus1=0632.2.3 bus2=1e3.2.3 phases=2 r1=0.2 x1=0.5 r0=0.4 x0=1.2 length=1
new line.four bus1=0632.1.2.3.0 bus2=Town.1.2.3.4 phases=4 r1=0.2 x1=0.5 r0=0.4 x0=1.2 length=1
new loadshape.halves npts=2 interval=12 mult=(0.5 1) qmult=(0.25 1)
new load.big bus1=0632 phases=3 kv=4.16 kw=1800 kvar=600 daily=halves
new load.side bus1=1e3.2 phases=1 kv=2.4 kw=150 kvar=50
new load.next bus1=1e3.3 phases=1 kv=2.4 kw=150 kvar=50
new generator.mill bus1=0632 phases=3 kv=4.16 kw=90 pf=1
new capacitor.bank bus1=0632 phases=3 kv=4.16 kvar=300
set voltagebases=[4.16]
calcvoltagebases
"""


def intervals(day, zone, minutes=60, days=1):
    """The start and end of each interval of some local days, with a price that no other has."""
    first, zone = date.fromisoformat(day), ZoneInfo(zone)
    start, stop = (
        datetime.combine(first + timedelta(n), datetime.min.time(), zone).astimezone(UTC)
        for n in (0, days)
    )
    step = timedelta(minutes=minutes)
    return [
        (
            (start + n * step).astimezone(zone),
            (start + (n + 1) * step).astimezone(zone),
            1.25 * n - 6.5,
        )
        for n in range((stop - start) // step)
    ]


def miso(rows):
    lines = []
    for first in range(0, len(rows), 24):
        day = rows[first : first + 24]
        lines += ["Day Ahead Market LMPs", f"{day[0][0]:%m/%d/%Y}", "", ",,,All hours are EST"]
        lines += ["Node,Type,Value," + ",".join(f"HE {hour}" for hour in range(1, 25))]
        for node, part, shift in [("NORTH", "MCC", 7), ("SOUTH", "LMP", 3), ("NORTH", "LMP", 0)]:
            lines += [f"{node},Hub,{part}," + ",".join(str(price + shift) for *_, price in day)]
    return lines


def pjm(rows):
    def stamp(time):
        clock = f"{time.hour % 12 or 12}:{time:%M:%S} {'PM' if time.hour > 11 else 'AM'}"
        return f"{time.month}/{time.day}/{time.year} {clock}"

    header = (
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,system_energy_price_da,"
    )
    return [header + "total_lmp_da,row_is_current"] + [
        f"{stamp(start.astimezone(UTC))},{stamp(start)},{node},99,{price + shift},{current}"
        for start, _, price in rows
        for node, shift, current in [
            ("1,NORTH", 5, False),
            ("1,NORTH", 0, True),
            ("2,SOUTH", 3, True),
        ]
    ]


def nyiso(rows):
    real_time = rows[1][0].minute != 0
    return ['"Time Stamp","Name","PTID","LBMP ($/MWHr)","Marginal Cost Losses ($/MWHr)"'] + [
        f'"{end if real_time else start:%m/%d/%Y %H:%M}",{node},{price + shift},0.5'
        for start, end, price in rows
        for node, shift in [('"NORTH",1', 0), ('"SOUTH",2', 3)]
    ]


def caiso(rows):
    return ["INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,NODE,MARKET_RUN_ID,LMP_TYPE,MW"] + [
        f"{start.astimezone(UTC):%Y-%m-%dT%H:%M:%S}-00:00,{end.astimezone(UTC):%Y-%m-%dT%H:%M:%S}-00:00,"
        f"{start:%Y-%m-%d},{node},DAM,{part},{price + shift}"
        for node, part, shift in [("NORTH", "MCE", 7), ("NORTH", "LMP", 0), ("SOUTH", "LMP", 3)]
        for start, end, price in rows[1::2] + rows[::2]
    ]


def ercot(rows):
    real_time = rows[1][0].minute != 0
    times = "DeliveryHour,DeliveryInterval" if real_time else "HourEnding"
    return [f"DeliveryDate,{times},SettlementPoint,SettlementPointPrice,DSTFlag"] + [
        f"{start:%m/%d/%Y},{start.hour + 1:02d}"
        f"{f',{start.minute // 15 + 1}' if real_time else ':00'},"
        f"{node},{price + shift},{'NY'[start.fold]}"
        for start, _, price in rows[1::2] + rows[::2]
        for node, shift in [("NORTH", 0), ("SOUTH", 3)]
    ]


def entsoe(rows):
    lines = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency"']
    for start, end, price in rows:
        wall = start.replace(tzinfo=None) + (end.astimezone(UTC) - start.astimezone(UTC))
        lines += [f'"{start:%d.%m.%Y %H:%M} - {wall:%d.%m.%Y %H:%M}","{price}","EUR"']
        if end.hour - start.hour == 2:
            lines += [f'"{start:%d.%m.%Y} 02:00 - {start:%d.%m.%Y} 03:00","",""']
    return lines


def entsoe_by_area(rows):
    def stamp(time):
        return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time:%Z})" if time.hour == 2 else "")

    return [
        '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    ] + [
        f'"{stamp(start)} - {stamp(end)}","{area}","Without Sequence","{price + shift}","99"'
        for start, end, price in rows
        for area, shift in [("NORTH", 0), ("SOUTH", 3)]
    ]


def gridstatus(rows):
    return ["Time,Interval Start,Interval End,Market,Location,LMP,Energy"] + [
        f"{start},{start},{end},DAY_AHEAD,{node},{price + shift},99"
        for start, end, price in reversed(rows)
        for node, shift in [("NORTH", 0), ("SOUTH", 3)]
    ]


def plain(rows):
    return ["time,node,price"] + [
        f"{start:%Y-%m-%d %H:%M},NORTH,{price}" for start, _, price in rows
    ]


LAYOUTS = {
    miso: "EST",
    pjm: "America/New_York",
    nyiso: "America/New_York",
    caiso: "America/Los_Angeles",
    ercot: "America/Chicago",
    entsoe: "Europe/Berlin",
    entsoe_by_area: "Europe/Berlin",
    gridstatus: "America/New_York",
    plain: "Europe/Berlin",
}


class Folder:
    """A folder with the small feeder, to write scenarios and series into."""

    def __init__(self, path):
        self.path = path
        self.write("feeder.dss", FEEDER)

    def write(self, name, content):
        content = "\n".join(content) + "\n" if isinstance(content, list) else content
        (self.path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path / name

    def load(self, text, overrides=None):
        from edsdp.readers.scenario_file import load_scenario

        return load_scenario(self.write("case.yaml", "feeder: feeder.dss\n" + text), overrides)

    def prices(self, content, keys="", more=""):
        self.write("prices.csv", content)
        return self.load(f"prices: {{file: prices.csv, {keys}}}\n{more}")
