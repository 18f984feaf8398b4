"""The load shapes that loads, sources, units and storage controllers follow.

A shape holds factors on an element's power or, if it is *actual*, the kW and kvar themselves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from edsdp.readers.opendss.session import ReadingSession, Session
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.elements import SHAPE_KINDS, UNIT_KINDS, Shape

_MOST_SAMPLES = 20_000
"""A shape with hours of its own is sampled every minute, or so many times if that is fewer."""
_RATIO_DIGITS = 12
"""Of a load's kvar per kW, so that loads of one power factor share a shape despite rounding."""


def read_shape(dss: Session, name: str) -> Shape:
    """A shape's points.

    Without `qmult`, OpenDSS takes the factors of real power for reactive power too. An actual shape
    then has no kvar of its own.
    """
    shape = dss.circuit.LoadShapes
    shape.Name = name
    count = shape.Npts
    is_actual = shape.UseActual
    interval_hours = shape.HrInterval
    p = np.array(shape.Pmult)
    q = np.array(shape.Qmult)
    if count == 0 or len(p) != count or not np.isfinite(p).all():
        raise ScriptError(f"loadshape.{name} has no values: give it npts and mult")
    lacks_qmult = len(q) != count or (count == 1 and q[0] == 0)
    if lacks_qmult:
        q = np.zeros_like(p) if is_actual else p

    hours = interval_hours * np.arange(1, count + 1)
    if interval_hours <= 0:  # OpenDSS draws straight lines between points at stated hours.
        stated_hours = np.array(shape.TimeArray)
        if len(stated_hours) != count or not stated_hours[-1] > 0:
            raise ScriptError(f"loadshape.{name} has interval=0 but no hours: give it `hour`")
        sample_count = int(np.clip(60 * stated_hours[-1], 1, _MOST_SAMPLES))
        hours = np.linspace(0, stated_hours[-1], sample_count + 1)[1:]
        midpoints = hours - hours[0] / 2
        p = np.interp(midpoints, stated_hours, p)
        q = np.interp(midpoints, stated_hours, q)
    return Shape(name, hours, p, q, 60 * max(interval_hours, 0), is_actual)


class ShapeCollector:
    """Gathers `by_element`: for each element that has any shapes, those shapes by kind.

    Unless the rules say `follows_every_shape`, only the daily shapes of loads count.
    """

    def __init__(self, dss: ReadingSession) -> None:
        """Each shape is read once, and loads that follow it in the same way share it."""
        self.by_element: dict[str, dict[str, Shape]] = {}
        self._dss = dss
        self._rules = dss.rules
        self._read = cache(partial(read_shape, dss))
        self._shared = cache(self._as_followed)

    def add_load(
        self, name: str, shape_names: Sequence[str], stated_kva: complex, has_fixed_kvar: bool
    ) -> bool:
        """Add a load's shapes, which are named in the order of SHAPE_KINDS.

        Tell whether the load needs a nominal power other than 0, for an actual shape to scale.
        """
        kinds = SHAPE_KINDS if self._rules.follows_every_shape else ("daily",)
        followed = {kind: shape for kind, shape in zip(kinds, shape_names, strict=False) if shape}
        if not followed:
            return False
        has_actual = any(self._read(shape).actual for shape in followed.values())
        kvar_per_kw = 0.0
        if has_actual:
            kvar_per_kw = round(self._kvar_per_kw(name, stated_kva), _RATIO_DIGITS)
        fixed_kvar = None
        if has_fixed_kvar:
            fixed_kvar = stated_kva.imag if has_actual else 1.0
        self.by_element[name] = {
            kind: self._shared(shape, kvar_per_kw, fixed_kvar) for kind, shape in followed.items()
        }
        return has_actual and self._rules.follows_every_shape

    def add_others(self) -> None:
        """Add the shapes of sources, units and their controllers, which OpenDSS follows itself."""
        if not self._rules.follows_every_shape:
            return
        for name in self._dss.enabled("vsource", *UNIT_KINDS, "storagecontroller"):
            shapes = {}
            for kind in SHAPE_KINDS:
                if shape_name := self._dss.get(name, kind):
                    shapes[kind] = self._read(shape_name)
            if shapes:
                self.by_element[name] = shapes

    def _kvar_per_kw(self, name: str, stated_kva: complex) -> float:
        """The kvar that a load draws for each kW of an actual shape that has no kvar.

        In OpenDSS it is 0, unless OpenDSS holds that the load's `pf` was given. No property shows
        that, so the load is given such a shape for a moment.
        """
        if not self._rules.follows_every_shape:
            return stated_kva.imag / (stated_kva.real or 1)
        self._dss.run(f"edit {quote(name)} duty={self._shape_of_one_kw}")
        kvar = self._dss.number(name, "kvar")
        self._dss.run(f"edit {quote(name)} kw={stated_kva.real!r} kvar={stated_kva.imag!r}")
        return kvar

    @cached_property
    def _shape_of_one_kw(self) -> str:
        """The name of an actual shape of 1 kW, which is defined on first use."""
        self._dss.run("new loadshape.edsdp_probe npts=1 mult=[1] useactual=yes")
        return "edsdp_probe"

    def _as_followed(self, name: str, kvar_per_kw: float, fixed_kvar: float | None) -> Shape:
        """A shape as one load follows it.

        A load with `fixed_kvar` ignores the shape's reactive power. For any other, `kvar_per_kw`
        fills in the points at which an actual shape has no kvar.
        """
        shape = self._read(name)
        if fixed_kvar is not None:
            return replace(shape, q=np.full(len(shape.p), fixed_kvar if shape.actual else 1.0))
        if not shape.actual or not kvar_per_kw:
            return shape
        if not self._rules.follows_every_shape and shape.q.any():
            return shape
        return replace(shape, q=np.where(shape.q == 0, kvar_per_kw * shape.p, shape.q))
