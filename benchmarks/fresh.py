"""Timing a measurement as a user would meet it: in a new process, with no compilation cache."""

import json
import os
import subprocess
import sys
import time


def timed(script, *arguments, limit=None, checkout=None):
    """The JSON that ``script --one arguments`` prints, and its seconds; None past ``limit``.

    The package comes from ``checkout`` if that is given.
    """
    command = [sys.executable, script, "--one", *map(str, arguments)]
    environment, start = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.perf_counter()
    environment |= {"PYTHONPATH": checkout} if checkout else {}
    try:
        output = subprocess.check_output(command, env=environment, timeout=limit)
    except subprocess.TimeoutExpired:
        return None
    return json.loads(output) | {"seconds": time.perf_counter() - start}


def serve(measure, main):
    """Run ``measure`` if this process was started by `timed`, and otherwise ``main``."""
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*names):
    row(*names)
    print("|---" * len(names) + "|")
