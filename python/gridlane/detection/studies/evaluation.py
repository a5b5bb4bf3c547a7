"""How quickly and how rightly the detector works on a network, by simulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.arguments import count, floats, reporter, rows
from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Progress
from gridlane._study.plotting import BLUE, ORANGE, canvas, leave_empty, legend
from gridlane._study.result import Result
from gridlane.detection.detector import OutageDetector
from gridlane.detection.studies.simulation import simulate_pmus
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False, repr=False)
class DetectionEvaluation(Result):
    trials: pd.DataFrame
    """One row per stream and setting. `outcome` is right, wrong, missed, early, or unsolved."""
    false_alarms: dict[float, int]
    """For each interval asked for, the outages reported in the quiet stream."""
    quiet_s: float

    @property
    def table(self) -> pd.DataFrame:
        """Per setting: the shares of the outcomes, the mean delay, and the measured false-alarm interval."""
        import pandas as pd

        trials = self._solved()
        shares = {name: trials["outcome"] == name for name in ("right", "wrong", "missed", "early")}
        table = pd.DataFrame(shares).assign(mean_delay_frames=trials["delay_frames"])
        table = table.groupby(trials["interval_s"]).mean()
        table["false_alarms"] = pd.Series(self.false_alarms)
        table["measured_interval_s"] = self.quiet_s / table["false_alarms"].where(table["false_alarms"] > 0)
        return table

    @property
    def isolation(self) -> pd.DataFrame:
        """Per branch and load scale, the share of reports that name another line (longest interval)."""
        trials = self._solved()
        trials = trials[trials["interval_s"] == trials["interval_s"].max()]
        wrong = trials["outcome"].map({"right": 0.0, "wrong": 1.0})
        table = wrong.groupby([trials[key] for key in ("branch", "from_bus", "to_bus", "load_scale")]).mean()
        return table.unstack().rename(columns="load x {:g}".format).rename_axis(columns=None)

    def summary(self) -> dict[str, Any]:
        return {"interval_s": self.table.index[-1], **self.table.iloc[-1].to_dict()}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"delay": self.table, "false_isolation": self.isolation, "trials": self.trials}

    def plot(self, ax: Axes | None = None) -> Figure:
        figure, ax = canvas(
            ax,
            title="Delay against false alarms",
            xlabel="Mean time between false alarms (s)",
            ylabel="Mean delay (frames)",
        )
        table = self.table
        if table["mean_delay_frames"].isna().all():
            leave_empty(ax, "No outage was detected in time")
            return figure
        ax.semilogx(table.index, table["mean_delay_frames"], "o-", color=BLUE, label="asked for")
        if table["false_alarms"].any():
            ax.plot(
                table["measured_interval_s"], table["mean_delay_frames"], "s", color=ORANGE, label="measured"
            )
        ax.set_ylim(0, 1.2 * max(table["mean_delay_frames"].max(), 0.1))
        legend(ax)
        return figure

    def __str__(self) -> str:
        last = self.summary()
        return (
            f"{last['right']:.1%} of the outages were named rightly, {last['wrong']:.1%} wrongly and "
            f"{last['missed']:.1%} not in time, at one false alarm in {last['interval_s']:g} s.\n"
            f"The mean delay was {last['mean_delay_frames']:.2f} frames; {self.quiet_s:,.0f} quiet seconds "
            f"raised {last['false_alarms']:.0f} false alarms."
        )

    def _solved(self) -> pd.DataFrame:
        return self.trials[self.trials["outcome"] != "unsolved"]


def _outcome(
    detector: OutageDetector, angles: Floats, onset: int, right: Sequence[int]
) -> tuple[str, float, int | None]:
    """The outcome, the delay in frames, and the branch that was named."""
    if np.isnan(angles).all(1).any():
        return "unsolved", np.nan, None
    detector.reset()
    events = detector.process(angles)
    if not events:
        return "missed", np.nan, None
    first = events[0]
    if first.frame < onset:
        return "early", np.nan, first.branches[0]
    named_rightly = len(first.branches) == 1 and first.branches[0] in right
    return "right" if named_rightly else "wrong", first.frame - onset, first.branches[0]


def evaluate_detection(
    net: Network,
    pmu_buses: ArrayLike | None = None,
    *,
    branches: ArrayLike | None = None,
    trials: int = 1,
    false_alarm_intervals_s: ArrayLike = (1, 60, 3600, 86400),
    load_scales: ArrayLike = (1.0,),
    frames_before: int = 100,
    frames_after: int = 30,
    quiet_frames: int = 10_000,
    injection_std_mw: ArrayLike | Mapping[int, float] = 3.0,
    angle_noise_deg: ArrayLike = 0.01,
    rate_hz: float = 30.0,
    model: str = "ac",
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> DetectionEvaluation:
    """Open each of `branches` (all that do not island the grid) in `trials` simulated streams.

    A report is right if it is the stream's first, comes within `frames_after`, and names the line or a
    circuit parallel to it. `load_scales` stand for the hours of a day; the detector is not told of them.
    """
    import pandas as pd

    intervals = np.unique(floats("false_alarm_intervals_s", false_alarm_intervals_s)).tolist()
    scales = np.unique(floats("load_scales", load_scales)).tolist()
    if not intervals or not scales:
        raise InputError("false_alarm_intervals_s and load_scales must each hold a number")
    stream: dict[str, Any] = {
        "injection_std_mw": injection_std_mw,
        "angle_noise_deg": angle_noise_deg,
        "rate_hz": rate_hz,
    }
    detectors = {
        interval: OutageDetector(net, pmu_buses, false_alarm_interval_s=interval, model=model, **stream)
        for interval in intervals
    }
    simulate = partial(simulate_pmus, net, pmu_buses=pmu_buses, threads=threads, **stream)
    lines = detectors[intervals[0]].coverage()
    opened = lines["chance"].dropna().index if branches is None else rows("branch", branches, len(lines))
    onset = count("frames_before", frames_before)
    length = onset + count("frames_after", frames_after)
    runs = list(product(opened.tolist(), scales, range(count("trials", trials))))
    seeds = np.random.SeedSequence(count("seed", seed, least=0)).generate_state(len(runs) + 1).tolist()
    ends = lines[["from_bus", "to_bus"]].to_numpy()
    report = reporter(progress, len(runs))

    records = []
    for done, (branch, scale, _) in enumerate(runs, 1):
        angles = simulate(frames=length, outages={onset: branch}, load_scale=scale, seed=seeds[done])
        parallel = np.flatnonzero((np.sort(ends) == np.sort(ends[branch])).all(1)).tolist()
        for interval, detector in detectors.items():
            records.append(
                (branch, *ends[branch], scale, interval, *_outcome(detector, angles, onset, parallel))
            )
        if report is not None:
            report(done)
    columns = ["branch", "from_bus", "to_bus", "load_scale", "interval_s", "outcome", "delay_frames", "named"]
    table = pd.DataFrame(records, columns=columns).astype({"named": "Int64"})
    if (table["outcome"] == "unsolved").all():
        raise InputError(f"{net.name} has no outage to evaluate: each one islands it or has no solution")

    quiet = simulate(frames=count("quiet_frames", quiet_frames), seed=seeds[0])
    alarms = {interval: _false_alarms(detector, quiet) for interval, detector in detectors.items()}
    return DetectionEvaluation(table, alarms, len(quiet) / rate_hz)


def _false_alarms(detector: OutageDetector, quiet: Floats) -> int:
    """The detector is reset after each, since it would go on with a wrong topology."""
    alarms = 0
    detector.reset()
    for start in range(0, len(quiet), 10):
        if detector.process(quiet[start : start + 10]):
            alarms += 1
            detector.reset()
    return alarms
