"""Splitting a command into words, as a real shell does."""

import os
import subprocess


def words_of(line, shell="sh"):
    printed = subprocess.check_output([shell, "-c", f"printf '%s\\0' {line}"])
    return list(map(os.fsdecode, printed.split(b"\0")[:-1]))
