"""What hosts send: patterns, size distributions and flow files."""
