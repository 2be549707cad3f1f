"""Fails with the compiler's or loader's message if the kernels are switched on but do not run.

The package itself falls back to tensor ops, so a broken build would otherwise go unnoticed.
"""

import logging
import sys

from torchpps import kernels

if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchpps").setLevel(logging.INFO)
    if kernels.are_switched_on() and not kernels.are_running():
        sys.exit("The kernels did not build or load. To test without them, set TORCHPPS_KERNELS=0.")
