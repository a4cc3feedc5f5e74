"""Save again and again, killed each time just before one more step on the file system.

Usage: kill_saves.py FOLDER [OLD_INDEX]. Try N saves to FOLDER/N/x, over a copy of any old index.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import filelock  # noqa: F401 (loaded once, not in every child)

from docsim import Index

STEPS = {"open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link"}


def save_until(last_step, index, path):
    steps = itertools.count()

    def watch(event, _arguments):
        if event in STEPS and next(steps) == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    index.save(path)
    os._exit(0)


if __name__ == "__main__":
    new = Index.build(["new", "texts"], method="jaccard", threads=1)
    new.info()
    for attempt in itertools.count():
        target = Path(sys.argv[1], str(attempt), "x")
        target.parent.mkdir(parents=True)
        if sys.argv[2:]:
            shutil.copytree(sys.argv[2], target)
        if (child := os.fork()) == 0:
            save_until(attempt, new, target)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(status)
