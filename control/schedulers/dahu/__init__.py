"""Dahu (Radhakrishnan et al., ANCS 2013): detours on demand, and balanced port groups."""
