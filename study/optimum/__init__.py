"""The best that any scheduler could do."""
