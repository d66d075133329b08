"""Oblivious spraying: each packet takes the next entropy, whatever became of the last."""
