"""Facts about this installation."""

from gridlane import _core
from gridlane._base.version import __version__


def build_info() -> dict[str, str]:
    """The version, and the instruction set in use: "avx512", "avx2", "neon" or "baseline"."""
    return {"version": __version__, "instruction_set": _core.instruction_set()}
