"""PMU data on its way to the tests: files, the screening of bad readings, and the recent frames."""
