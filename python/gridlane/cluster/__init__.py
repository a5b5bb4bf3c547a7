"""Studies on many machines, through Dask. This package is imported only when one of them is asked for."""

from importlib.util import find_spec

if _missing := [name for name in ("dask", "distributed") if find_spec(name) is None]:
    raise ModuleNotFoundError(
        "work on a cluster needs Dask: in gridlane's folder, pip install '.[cluster]'", name=_missing[0]
    )

from gridlane.flow.lazy import LazyBatch

__all__ = ["LazyBatch"]
