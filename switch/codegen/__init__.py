"""Translates BMv2 JSON to C. Only numbers from the JSON reach the C, never a name."""
