"""REPS: a packet reuses an entropy that has just come back unmarked."""
