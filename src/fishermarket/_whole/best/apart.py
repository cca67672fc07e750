"""Running the integer program in a process of its own.

HiGHS prints to the process's standard output whatever it is told, cannot be interrupted, and may
overrun its time limit. Apart, it can be silenced and stopped without touching the caller's process.
"""

import io
import os
import pickle
import subprocess
import sys
import time
from contextlib import suppress

from fishermarket._backends.arrays import Array
from fishermarket._whole.best.problem import Problem
from fishermarket._whole.best.program import Round, rounds

#: The seconds past the deadline that HiGHS is given to hand in what it has.
_GRACE = 1.0
#: Whatever comes before this was printed while Python started.
_START = b"\0rounds\0"


def rounds_apart(problem: Problem, x: Array, shares: Array, deadline: float) -> list[Round]:
    """`rounds`, or as many of them as end in time."""
    if (seconds := deadline - time.monotonic()) <= 0:
        return []
    paths = [path for path in sys.path if isinstance(path, str)]
    code = f"import sys; sys.path[:] = {paths!a}; from {__name__} import serve; serve()"
    try:
        done = subprocess.run(
            [sys.executable, "-c", code],
            input=pickle.dumps((problem, x, shares, time.time() + seconds)),
            capture_output=True,
            timeout=seconds + _GRACE if seconds < 1e6 else None,
        )
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    else:
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(
                f"the integer program ended with code {done.returncode}. {cause}"
            )
        output = done.stdout
    found, stream = [], io.BytesIO(output.partition(_START)[2])
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            found.append(pickle.load(stream))
    return found


def serve() -> None:
    """The other end. Only the rounds go to the standard output."""
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(2, 1)
        results.write(_START)
        problem, x, shares, end = pickle.load(sys.stdin.buffer)
        for found in rounds(problem, x, shares, end - time.time()):
            pickle.dump(found, results)
            results.flush()
