"""Facts about this installation."""

import gridlane
from gridlane import _core


def build_info() -> dict[str, str]:
    """The version, and the instruction set in use: "avx512", "avx2", "neon" or "baseline"."""
    return {"version": gridlane.__version__, "instruction_set": _core.instruction_set()}
