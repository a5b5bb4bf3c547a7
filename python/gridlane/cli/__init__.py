"""The `gridlane` command. Each subcommand is the function `command` in the module of its name."""

import sys
from collections.abc import Sequence

COMMANDS = (
    *("study", "flow", "batch", "contingency", "margin", "place"),
    *("bounds", "hosting", "opf", "detect", "plan", "dea", "convert"),
)
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # Importing only the subcommand that runs keeps the start quick.
    names = arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS
    try:
        from gridlane.cli.application import run  # here, so that Ctrl-C is quiet during the imports too

        return run(names, arguments)
    except KeyboardInterrupt:
        return _INTERRUPTED
