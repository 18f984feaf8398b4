"""Many runs of one scenario, in this process, in local processes or on a Dask cluster."""

from edsdp.sweeps.driver import sweep

__all__ = ["sweep"]
