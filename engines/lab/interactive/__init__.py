"""The lab at a prompt, with its controller live."""
