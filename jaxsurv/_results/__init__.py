"""What results share: curves, tests, printing and plots."""
