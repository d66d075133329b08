"""Scenarios, run directories, metrics and the command line."""
