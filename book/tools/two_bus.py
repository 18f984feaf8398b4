"""One line and one load: small enough to draw the whole relaxation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from edsdp import Scenario, plot
from edsdp.readers.opendss import read_script


@dataclass(frozen=True)
class TwoBus:
    """A stiff single-phase source at 1 pu feeds a constant-power load through one impedance."""

    kw: float = 900.0
    kvar: float = 300.0
    ohms: complex = 0.5 + 0.5j
    volts: float = 2400.0
    floor_pu: float = 0.85

    def scenario(self, price: float) -> Scenario:
        """One hour at this price."""
        kv = self.volts / 1e3
        r = self.ohms.real
        x = self.ohms.imag
        script = f"""
            new circuit.two_bus phases=1 bus1=0.1 basekv={kv} pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
            new line.line phases=1 bus1=0.1 bus2=1.1 rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0]
            new load.load phases=1 bus1=1.1 kv={kv} kw={self.kw} kvar={self.kvar} model=1 vminpu=0.1
            set voltagebases=[{kv * 3**0.5}]
            calcvoltagebases
        """
        limits = {"voltage_pu": (self.floor_pu, 1.05)}
        return Scenario.model_validate(
            {"feeder": read_script(script), "prices": [price], "limits": limits}
        )

    def curves(self, voltage_pu: np.ndarray) -> pd.DataFrame:
        """At each voltage of the load, the loss r l by the line's l and by the load's.

        The line gives w = w0 - 2 Re(conj(z) s) - |z|^2 l, and the load l = |s|^2 / w.
        """
        s = 1e3 * complex(self.kw, self.kvar)
        z = self.ohms
        w = (voltage_pu * self.volts) ** 2
        line = (self.volts**2 - 2 * (z.conjugate() * s).real - w) / abs(z) ** 2
        losses = {
            "line_loss_kw": z.real * line / 1e3,
            "load_loss_kw": z.real * abs(s) ** 2 / w / 1e3,
        }
        return pd.DataFrame({"voltage_pu": voltage_pu, **losses})

    def figure(self, losses_kw: dict[str, float]) -> Figure:
        """The relaxation's feasible set, with a named mark at each of the losses."""
        data = self.curves(np.linspace(self.floor_pu - 0.01, 0.9, 1201))
        voltage, line, load = (data[column].to_numpy() for column in data)
        allowed = (line >= load) & (voltage >= self.floor_pu - 1e-9)
        with plot.style():
            chart, axes = plot.figure(height=3.6, data=data)
            top = 1.15 * line[allowed].max()
            axes.fill_between(voltage, load, top, color="#56B4E9", alpha=0.15, linewidth=0)
            axes.plot(
                voltage, load, color="#0072B2", linestyle="--", label=r"the load: $\ell w = |s|^2$"
            )
            axes.plot(voltage, line, color="#222222", linewidth=1, label="the line")
            axes.plot(
                voltage[allowed], line[allowed], color="#E69F00", linewidth=4, label="relaxed set"
            )
            axes.axvline(self.floor_pu, **plot.limit_style("voltage limit"))
            for name, loss in losses_kw.items():
                point = np.interp(-loss, -line, voltage), loss
                axes.plot(*point, "o", color="#222222")
                axes.annotate(name, point, xytext=(8, 6), textcoords="offset points")
            axes.set(xlim=voltage[[0, -1]], xlabel="Voltage at the load (pu)")
            axes.set(ylim=(0, top), ylabel=r"Loss $r\ell$ (kW)")
            plot.legend(chart)
        return chart
