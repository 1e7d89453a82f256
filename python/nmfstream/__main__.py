"""The `nmfstream` command."""

import signal
import sys

from ._core import run_command_line


def main() -> int:
    # Remove Python's handler of Ctrl-C. The command installs its own, so that it can save a checkpoint.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return run_command_line(["nmfstream", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
