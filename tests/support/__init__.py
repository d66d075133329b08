"""Fixtures' machinery. docs/testing.md shows how to write a packet test with it."""
