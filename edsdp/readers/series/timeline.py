"""The intervals over which the values of a series hold, and the local clock that goes with them."""

from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.instants import best_zones, to_instants
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.publishers import END_BELOW_AN_HOUR, STANDARD_TIME, Publisher
from edsdp.readers.series.stamps import DAY, HOUR, MINUTE, days_text, time_text
from edsdp.readers.series.times import wall_times
from edsdp.readers.series.zones import to_zone, utc_offsets
from edsdp.scenario.clock import Clock
from edsdp.wording import runs

TIME_TOLERANCE = 1e-3
"""In seconds: more than the rounding of an instant, and less than any slot."""

# An interval lasts until the next one, if that comes within this many of the usual steps.
_LOGGER_REACH = 1.1  # A logger may be up to a tenth of a step late.
_PUBLISHER_REACH = 2  # A market may be up to a whole step late.


class Timeline:
    """The intervals of a series, in order of time. These arrays have an entry for each:

    - `begin` and `end`: instants in seconds since 1970, in UTC;
    - `step`: the usual length of an interval there;
    - `offset`: that of the local clock from UTC. It is the clock of `zone`, if one is known;
    - `day`: the local day on which the interval begins.

    `times` has the rows of the file, each with the index of its `interval`. `edge` is where the
    written times stand in their intervals: start, end or inside. `is_published` says that the file
    is from a known publisher. These flags say how much is known of the clock:

    - `is_aware`: the times have a zone or offsets. Else the instants are on some clock that runs
      evenly, and need not be in UTC;
    - `is_utc`: they are in UTC, and nothing tells the local clock;
    - `is_standard`: they are in the standard time of a zone that is not stated;
    - `is_guessed`: the zone is only one of several whose clock changes fit the times.
    """

    def __init__(
        self, times: pd.DataFrame, publisher: Publisher, wanted: SeriesFile, source: str
    ) -> None:
        """`times` also has each value's `text`, `line` and `place`, and whether it `is_filled`."""
        self.source = source
        self.is_published = bool(publisher.name)

        publisher_zone = _publisher_zone(publisher, times.heading[0])
        written_zone = _written_zone(times, publisher_zone, wanted)
        has_offsets = bool(times.offset.notna().all())
        self.is_aware = written_zone is not None or has_offsets
        self.is_standard = publisher.zone == STANDARD_TIME and not self.is_aware

        wall = wall_times(times).to_numpy()
        # A file that is in UTC, or has offsets, may well start at some other hour than midnight.
        starts_at_midnight = self.is_published or not (has_offsets or written_zone == UTC)
        self.edge = _stated_edge(times, wall, wanted) or self._guess_edge(wall, starts_at_midnight)
        are_ends = self.edge == "end"

        filled = times[times.is_filled]
        if self.is_aware or filled.empty:
            zones = [written_zone or UTC]
        else:
            zones = best_zones(filled, are_ends)
        reading_zone = zones[0]
        self.is_guessed = reading_zone != UTC and len(zones) > 1

        # Rows with the same instant share an interval, which the first of them describes.
        instants, first_rows, interval = np.unique(
            to_instants(times, reading_zone, are_ends), return_index=True, return_inverse=True
        )
        self.times = times.assign(interval=interval)
        times = times.iloc[first_rows]
        self.begin, self.end, self.step = self._lay_intervals(times, instants, wall[first_rows])

        stated_offset = times.local_offset.fillna(times.offset).to_numpy()
        self.zone = _local_zone(wanted, publisher_zone, reading_zone, instants, stated_offset)
        if self.zone:
            self.offset = utc_offsets(self.zone, self.begin)
        elif are_ends:  # An end is written with the offset of the interval that follows.
            self.offset = np.concatenate([stated_offset[:1], stated_offset[:-1]])
        else:
            self.offset = stated_offset
        knows_local_clock = (
            wanted.local_zone or times.local_offset.notna().all() or self.zone not in (None, UTC)
        )
        self.is_utc = self.is_aware and not self.offset.any() and not knows_local_clock
        self.day = (self.begin + self.offset) // DAY

    def _guess_edge(self, wall: np.ndarray, starts_at_midnight: bool) -> str:
        """Where times stand in their intervals, by how they meet midnight.

        `starts_at_midnight` says that a series of whole days is expected to do so.
        """
        distinct = np.unique(wall)
        first = distinct[0]
        last = distinct[-1]
        step = np.median(np.diff(distinct)) if len(distinct) > 2 else DAY
        is_one_step_late = first % DAY == step
        if is_one_step_late and last % DAY == 0:
            return "end"
        has_whole_days = starts_at_midnight and step <= HOUR and last - first >= DAY - step
        if has_whole_days and is_one_step_late:
            raise InputError(
                f"{self.source} starts one step after midnight. Add stamp: end, or stamp: start."
            )
        return "inside" if has_whole_days and first % step else "start"

    def _lay_intervals(
        self, times: pd.DataFrame, instants: np.ndarray, wall: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `begin`, `end` and `step` of an interval at each of the distinct `instants`.

        An interval is as long as the file states, or else as long as is usual on its day.
        """
        are_ends = self.edge == "end"
        # The room for an interval reaches back from an end, and forward from any other time.
        room = pd.Series(instants).diff(1 if are_ends else -1).abs()
        # An end at midnight belongs to the day before.
        days = (wall - 1) // DAY if are_ends else wall // DAY
        usual_step = self._usual_steps(room, days)
        reach = _PUBLISHER_REACH if self.is_published else _LOGGER_REACH
        lengths = np.where(room < reach * usual_step, room, usual_step)

        stated = ((times.until - times.time) % DAY).to_numpy()
        is_a_minute_short = stated % (5 * MINUTE) == 4 * MINUTE  # From 00:00 to 00:59 is an hour.
        stated = np.where(is_a_minute_short, stated + MINUTE, stated)
        is_stated = (stated > 0) & (stated <= DAY / 2)  # A change of the clocks can hide a length.
        step = np.where(is_stated, stated, usual_step)
        lengths = np.where(is_stated, np.fmin(stated, room.to_numpy()), lengths)

        if are_ends:
            begin = instants - lengths
        elif self.edge == "inside":
            begin = instants - wall % usual_step
        else:
            begin = instants
        return begin, begin + lengths, step

    def _usual_steps(self, room: pd.Series, days: np.ndarray) -> np.ndarray:
        """For each interval, the commonest step on its day, or else on a day beside it.

        A step of more than an hour is taken for a gap, unless it is the commonest in a file that
        is from no known publisher.
        """
        longest = HOUR if self.is_published else max([HOUR, *room.mode()[:1]])
        steps_by_day = room.where(room <= longest).groupby(days)
        commonest = steps_by_day.transform(lambda steps: steps.mode().min())
        return commonest.ffill().bfill().fillna(longest).to_numpy()

    def _interval_at(self, instants: np.ndarray) -> np.ndarray:
        """The last interval that has begun at each instant, or else the first."""
        return np.maximum(np.searchsorted(self.begin, instants, side="right") - 1, 0)

    # The local clock.

    def to_local(self, instants: np.ndarray) -> np.ndarray:
        """What the local clock shows at some instants."""
        if self.zone:
            return instants + utc_offsets(self.zone, instants)
        return instants + self.offset[self._interval_at(instants)]

    def from_local(self, local: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The instants at which the local clock shows ``local + shift``.

        A local time that is listed for the second time is in the second pass of a repeated hour.
        """
        shown_time = local + shift
        is_second_pass = pd.Series(local).duplicated()
        guess = shown_time - np.where(is_second_pass, self.offset.min(), self.offset.max())
        offset_at_guess = self.to_local(guess) - guess
        return shown_time - offset_at_guess

    def span_text(self, first: float, last: float) -> str:
        """From one instant to another on the local clock, for a message."""
        return " to ".join(map(time_text, self.to_local(np.array([first, last]))))

    # Days.

    def chosen_days(self, chosen: tuple[int, ...] | None) -> np.ndarray:
        """The days that are chosen, or else all from the first to the last."""
        if not chosen:
            return np.arange(self.day[0], self.day[-1] + 1)
        absent = np.setdiff1d(chosen, self.day)
        if len(absent):
            raise InputError(
                f"{self.source} has nothing for {days_text(absent)}. It has {days_text(self.day)}."
            )
        return np.array(chosen)

    def extents(self, days: np.ndarray) -> np.ndarray:
        """The first and the last instant of each run of consecutive days, with shape (runs, 2)."""
        extents = []
        for run in runs(days):
            is_in_run = np.isin(self.day, run)
            extents.append((self.begin[is_in_run][0], self.end[is_in_run][-1]))
        return np.array(extents)

    # Slots, which are given by the instants at which they begin, and their one length.

    def rows_in_slots(self, begins: np.ndarray, length: float) -> pd.DataFrame:
        """The row of each interval that some slots touch.

        A gap is an error, and so are two rows for one time.
        """
        first_intervals = self._interval_at(begins)
        last_intervals = self._interval_at(begins + length - TIME_TOLERANCE)
        touched = np.concatenate(list(map(np.arange, first_intervals, last_intervals + 1)))
        rows = self.times[self.times.interval.isin(touched)].sort_values("interval", kind="stable")

        # A blank row gives way to a filled one, since the hour that the clocks skip may have a row.
        has_filled_row = rows.interval.isin(rows.interval[rows.is_filled])
        rows = rows[rows.is_filled | ~has_filled_row]
        if self.is_published:  # A publisher's files may overlap.
            rows = rows.drop_duplicates(["interval", "text"])
        _refuse_repeats(rows)
        self._refuse_gaps(begins, begins + length)
        return rows

    def _refuse_gaps(self, begins: np.ndarray, ends: np.ndarray) -> None:
        """Refuse the first slot that the intervals do not cover to its end without a break."""
        is_before_break = np.append(self.begin[1:] > self.end[:-1], True)
        breaks = self.end[is_before_break]
        next_break = breaks[np.searchsorted(breaks, self.end[self._interval_at(begins)])]
        covered_until = np.where(begins < self.begin[0], begins, next_break)
        gap_begins = covered_until[covered_until < ends - TIME_TOLERANCE]
        if not len(gap_begins):
            return

        gap_begin = gap_begins[0]
        cure = "Add what is missing, or choose other days with date."
        if self.begin[0] < gap_begin < self.end[-1]:
            next_interval = np.searchsorted(self.begin, gap_begin)
            place = self.times.place[self.times.interval == next_interval].iloc[0]
            gap = self.span_text(gap_begin, self.begin[next_interval])
            raise InputError(f"{place}: no row covers {gap}, before it. {cure}")
        covered = self.span_text(self.begin[0], self.end[-1])
        needed = self.span_text(min(begins), max(ends))
        raise InputError(f"{self.source} covers {covered}, but the slots need {needed}. {cure}")

    def slot_means(
        self, begins: np.ndarray, length: float, intervals: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Each slot's mean over time of some `values`, which hold in the given `intervals`.

        These intervals are laid end to end from time 0, and each slot is moved along with the
        interval in which it begins. A `Clock` then takes the means.
        """
        moved_ends = np.cumsum((self.end - self.begin)[intervals])
        first_intervals = self._interval_at(begins)
        time_left = self.end[first_intervals] - begins
        moved_begins = moved_ends[np.searchsorted(intervals, first_intervals)] - time_left
        return Clock(moved_begins / MINUTE, length / MINUTE).means(moved_ends / MINUTE, values)

    def description(self, begins: np.ndarray, length: float) -> str:
        """The step, the first and the last time, and the zone of the part that some slots take."""
        step_minutes = self.step[self._interval_at(begins)].min() / MINUTE
        span = self.span_text(min(begins), max(begins) + length)
        if self.is_aware:
            offsets = pd.unique(self.to_local(begins) - begins)
            zone = " and ".join(str(timezone(timedelta(seconds=offset))) for offset in offsets)
        else:
            zone = "no zone stated"
        return f"steps of {step_minutes:g} minutes (stamp: {self.edge}); {span}; {zone}"


def _publisher_zone(publisher: Publisher, heading: str) -> tzinfo | None:
    """The publisher's zone, unless the heading of the times says that they are local ones."""
    if publisher.zone in ("", STANDARD_TIME) or "local" in heading.lower():
        return None
    return to_zone(publisher.zone)


def _written_zone(
    times: pd.DataFrame, publisher_zone: tzinfo | None, wanted: SeriesFile
) -> tzinfo | None:
    """The zone in which the times are written, if a heading, a key or the publisher tells it."""
    if times.zone[0]:
        return times.zone[0]
    if publisher_zone == UTC:
        return UTC
    return wanted.zone or publisher_zone or wanted.local_zone


def _local_zone(
    wanted: SeriesFile,
    publisher_zone: tzinfo | None,
    reading_zone: tzinfo,
    instants: np.ndarray,
    stated_offset: np.ndarray,
) -> tzinfo | None:
    """The zone of the local clock, or None if the offsets that the file states are to serve.

    It is that of a key. Else it is the publisher's, if the file's first offset is that zone's or
    UTC's. Else, if some time states no offset, it is the zone in which the times were read.
    """
    if wanted.local_zone or wanted.zone:
        return wanted.local_zone or wanted.zone
    if publisher_zone is not None and publisher_zone != UTC:
        publisher_offset = utc_offsets(publisher_zone, instants[:1])[0]
        if stated_offset[0] in (0, publisher_offset):
            return publisher_zone
    return reading_zone if np.isnan(stated_offset).any() else None


def _stated_edge(times: pd.DataFrame, wall: np.ndarray, wanted: SeriesFile) -> str:
    """Where times stand in their intervals, if a key or the file says, and else an empty string."""
    edge = wanted.stamp or times.edge[0]
    if edge == END_BELOW_AN_HOUR:
        return "end" if (wall % HOUR).any() else "start"
    if not edge and times.until.notna().any():
        return "start"
    return edge


def _refuse_repeats(rows: pd.DataFrame) -> None:
    """Refuse the first row that has the interval of the row before it."""
    is_repeat = rows.interval.duplicated()
    if is_repeat.any():
        repeat = is_repeat.argmax()
        time = time_text(wall_times(rows).iloc[repeat])
        raise InputError(
            f"{rows.place.iloc[repeat]}: {time} is also in row {rows.line.iloc[repeat - 1]}. "
            "Keep one, or give node. If the clocks go back there, put the rows in order of time."
        )
