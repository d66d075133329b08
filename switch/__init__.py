"""The embedded switch: BMv2 JSON translated to C, behind a P4Runtime server."""
