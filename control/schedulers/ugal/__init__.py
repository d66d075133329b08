"""UGAL: a shortest path, or a detour through a random group, by the routers' own queues."""
