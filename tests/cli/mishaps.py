"""Runs a command under each mishap again and again, in copies of the present folder, until it gets through.

    python -m tests.cli.mishaps FOLDER COMMAND...

Attempt n runs in FOLDER/kill/n or FOLDER/fill/n. `kill` ends it before its nth change to the disk, and `fill` lets no
file grow beyond 8^n bytes. Prints the status and standard error of each. They are forks, which spares the imports.
"""

import gc
import io
import itertools
import json
import os
import resource
import shutil
import signal
import sys
import tempfile
from contextlib import chdir, redirect_stdout, suppress

from optim.cli import main

CHANGES = ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "ctypes.dlopen")


def kill(attempt):
    changes = itertools.count()

    def watch(event, args):
        if (event in CHANGES or (event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR))) and next(changes) == attempt:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)


def fill(attempt):
    sys.dont_write_bytecode = True  # or a truncated .pyc is left
    resource.setrlimit(resource.RLIMIT_FSIZE, (8**attempt,) * 2)


def attempt(mishap, number, folder, args):
    shutil.copytree(".", folder)
    ours, theirs = os.pipe()
    if not (child := os.fork()):
        os.chdir(folder)
        os.dup2(theirs, 2)
        mishap(number)
        with redirect_stdout(io.StringIO()):
            main(args)  # Exits as the command would, with whatever the interpreter then has to say.
    os.close(theirs)
    with open(ours) as stream:
        err = stream.read()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), err


def attempts(mishap, folder, args):
    for number in range(200):
        status, err = attempt(mishap, number, f"{folder}/{mishap.__name__}/{number}", args)
        yield status, err
        if status not in (2, -signal.SIGKILL):
            return


if __name__ == "__main__":
    folder, *args = sys.argv[1:]
    with chdir(shutil.copytree(".", f"{folder}/undisturbed")), redirect_stdout(io.StringIO()), suppress(SystemExit):
        main(args)
    tempfile.tempdir = folder
    gc.freeze()
    print(json.dumps({mishap.__name__: list(attempts(mishap, folder, args)) for mishap in (kill, fill)}))
