"""Runs as one HTML page, and as figures and tables to take elsewhere."""
