"""`python -m caddis_mqtt` is the `caddis` command, for when that is not on the PATH."""

import os
import subprocess
import sys

from ._process import find_binary

if __name__ == "__main__":
    command = [find_binary(), *sys.argv[1:]]
    if sys.platform == "win32":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
