"""An operator's questions, each answered by a sweep: what a failure costs, and how far traffic may
grow."""
