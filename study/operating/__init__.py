"""`flowloom control` as a service: its settings, its status and metrics, and its commands."""
