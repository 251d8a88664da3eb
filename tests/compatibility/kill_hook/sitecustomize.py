"""Kill a Python process, and any that it starts, at a chosen moment. Its own code is untouched.

KILL_AT is a regular expression. It is sought in "rename SOURCE -> TARGET" before each rename, in
"remove PATH" before each removal, and in "FUNCTION returns" after each call to casacore's tables.
"""

import os
import re
import signal
import sys

_MOMENT = re.compile(os.environ["KILL_AT"])


def _reach(moment):
    if _MOMENT.search(moment):
        os.kill(os.getpid(), signal.SIGKILL)


def _audit(event, arguments):
    if event == "os.rename":
        _reach(f"rename {arguments[0]} -> {arguments[1]}")
    elif event == "os.remove":
        _reach(f"remove {arguments[0]}")


def _profile(frame, event, _):
    if event == "return" and "casacore/tables" in frame.f_code.co_filename:
        _reach(f"{frame.f_code.co_name} returns")


sys.addaudithook(_audit)
if "returns" in _MOMENT.pattern:
    import threading

    sys.setprofile(_profile)
    threading.setprofile(_profile)
