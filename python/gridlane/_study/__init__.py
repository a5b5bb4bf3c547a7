"""What studies share: options, scenarios, criteria, the runner, results and plots."""
