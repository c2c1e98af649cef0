"""`python -m rkpinn_lightning`."""

import gc
import sys

from .cli import main

if __name__ == "__main__":
    status = main()
    gc.freeze()  # or Python would spend over a second searching PyTorch's and Lightning's objects as it exits
    sys.exit(status)
