"""Profiles: tables with a row per scenario, and a column per load, area, generator or branch."""

from gridlane.io.profiles.reading import Profiles, read_profiles
from gridlane.io.profiles.writing import profile_table

__all__ = ["Profiles", "profile_table", "read_profiles"]
