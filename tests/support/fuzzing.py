import os

SCALE = int(os.environ.get("FUZZ_SCALE", "1"))
