"""Run daily batches again and again, killed each time just before one more change to a file.

Usage: kill_batches.py FOLDER BATCH... Try N works in FOLDER/N. A killed command is run once more,
after its folder has been copied to FOLDER/N-killed.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from docsim.cli.app import app

CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "os.truncate"}


def dedupe(batch):
    name = Path(batch).name
    outputs = ["-o", f"kept-{name}", "--removed", f"removed-{name}"]
    app(
        ["dedupe", batch, "--seen", "seen.docsim", "--threads", "1", *outputs],
        standalone_mode=False,
    )


def dedupe_until(last_step, batch):
    steps = itertools.count()

    def watch(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event in CHANGES) and next(steps) == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    dedupe(batch)
    os._exit(0)


def is_killed(last_step, batch):
    if (child := os.fork()) == 0:
        dedupe_until(last_step, batch)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status)


def work_in(folder):
    folder.mkdir()
    os.chdir(folder)


if __name__ == "__main__":
    home, batches = Path(sys.argv[1]), sys.argv[2:]
    work_in(home / "whole")
    for batch in [*batches, batches[-1]]:  # which loads the kernels
        dedupe(batch)
    for attempt in itertools.count():
        work_in(home / str(attempt))
        kills = 0
        for batch in batches:
            if is_killed(attempt, batch):
                shutil.copytree(".", home / f"{attempt}-killed" / Path(batch).name)
                dedupe(batch)
                kills += 1
        if not kills:
            break
