"""The part of MATLAB that case files use. Files are interpreted here, never executed."""
