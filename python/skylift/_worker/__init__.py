"""A function worker. Usage: JOB_DIR RANK LIFE LAST_EXIT OUT_OF_MEMORY, as run-workers.sh gives them."""

import atexit
import mmap
import os
import socket
import sys

from .worker import Worker


def main() -> None:
    job_dir, (rank, life, last_exit, out_of_memory) = sys.argv[1], map(int, sys.argv[2:])
    del sys.argv[1:]
    # The id of the call that has begun last, where the next worker finds it.
    with open(f"{job_dir}/worker-{rank}.call", "a+b") as file:
        file.truncate(4)
        begun = memoryview(mmap.mmap(file.fileno(), 4)).cast("I")
    last_call, begun[0] = begun[0], 0
    hello = {
        **{"pid": os.getpid(), "life": life, "port": int(os.environ["SKYLIFT_RENDEZVOUS_PORT"]), "interruptible": True},
        **{"last_exit": last_exit, "last_call": last_call, "out_of_memory": bool(out_of_memory)},
    }
    listener, workdir = socket.socket(socket.AF_UNIX), os.getcwd()
    # The whole path may be too long for a socket.
    os.chdir(job_dir)
    listener.bind(f"worker-{rank}.sock")
    listener.listen()
    os.chdir(workdir)
    sys.path.append(workdir)
    Worker(listener, hello, begun, job_dir).serve()
    os.unlink(f"{job_dir}/worker-{rank}.sock")
    # Exit handlers run, but threads that calls have left behind are not waited for.
    atexit._run_exitfuncs()
    os._exit(0)
