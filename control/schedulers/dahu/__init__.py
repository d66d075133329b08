"""Dahu: detours on demand, and balanced port groups."""
