"""Global searches that need no derivatives."""
