"""What the commands do differently for an OpenDSS script."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import gridlane as gl
from gridlane._base.arguments import positive
from gridlane.cli import options

Case = Annotated[
    str,
    typer.Argument(
        help="A .m, .mat, .raw or .rawx file, an OpenDSS .dss script, or the name of a standard case."
    ),
]
Steps = Annotated[
    int | None, typer.Option(help="For a .dss script: follow its yearly shapes for so many steps.")
]
StepSeconds = Annotated[
    float | None,
    typer.Option(
        help="For a .dss script: the rows are a time series with this step.", show_default="3600 with --steps"
    ),
]
_PLACE, _P, _Q = (
    ("bus", "node"),
    ("half_width_mw", "error_mw", "p_mw"),
    ("half_width_mvar", "error_mvar", "q_mvar"),
)


def _loader(
    inject_dclines: options.InjectDclines = False, distributed_slack: options.DistributedSlack = False
) -> Callable[[str], Any]:
    def load(case: str) -> Any:
        if not options.is_script(case):
            return options.loader(options.reader(inject_dclines), distributed_slack)(case)
        refuse(inject_dclines=inject_dclines, distributed_slack=distributed_slack)
        return gl.load_feeder(case)

    return load


Loader = Annotated[Callable[[str], "gl.Network | gl.Feeder"], options.Group(_loader)]
"""As `options.Loader`, for a command that also takes a script."""


def refuse(**flags: object) -> None:
    """The flags that only a balanced network has, if they are given."""
    if given := [f"--{name.replace('_', '-')}" for name, value in flags.items() if value]:
        raise gl.InputError(f"{' and '.join(given)} cannot be used with an unbalanced feeder")


def places(text: str | None) -> list[str] | None:
    """'675,652.1' as a list."""
    return None if text is None else text.replace(",", " ").split()


def read_profiles(path: Path, net: "gl.Network | gl.Feeder", **balanced: Any) -> Any:
    from gridlane.io.profiles import read_profiles
    from gridlane.io.profiles.feeder import read_feeder_profiles

    return (
        read_feeder_profiles(path, net)
        if isinstance(net, gl.Feeder)
        else read_profiles(path, net, **balanced)
    )


def half_widths(
    feeder: "gl.Feeder", sources: Path | None, percent: float | None, load_percent: float | None
) -> dict[str, Any]:
    """The keywords of `voltage_bounds`."""
    from gridlane.feeder.bounds import shares_of_power
    from gridlane.io.tables import read_table

    if sources is None and percent is None and load_percent is None:
        raise gl.InputError("say what is uncertain: --sources FILE, --percent or --load-percent")
    load, generation = (
        0 if given is None else positive(flag, given) / 100
        for flag, given in (("--load-percent", load_percent), ("--percent", percent))
    )
    widths = {name: Counter(shares) for name, shares in shares_of_power(feeder, load, generation).items()}
    if sources is not None:
        table = read_table(sources, expect=_PLACE + _P + _Q)
        found = {
            name: headings
            for name, headings in (("p_mw", _P), ("q_mvar", _Q))
            if table.find_quantity(*headings)
        }
        if not found:
            table.column(*_P, *_Q)  # refuses, naming the columns that would do
        for name, headings in found.items():
            for place, width in zip(table.text(*_PLACE), table.quantity(*headings), strict=True):
                widths[name][place.lower()] += positive(
                    f"{table.source}: {name} at {place}", width, or_zero=True
                )  # type: ignore[assignment]
        table.refuse_unread("name")
    return widths
