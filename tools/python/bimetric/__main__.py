"""The `bimetric` command, which also runs as `python -m bimetric`."""

import signal
import sys

from . import _native


def main() -> int:
    # Python would hold Ctrl-C back until the command has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command(["bimetric", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
