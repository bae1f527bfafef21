"""Getting a job onto its ranks: those that a launcher started, new ones, or just this process."""

from __future__ import annotations

import contextlib
import gc
import json
import logging
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgda.errors import SolveError, refuse, returned
from dgda.parallel.environment import launched_ranks
from dgda.parallel.request import AnyRequest
from dgda.timing.clock import Clock, on_signals

LOG_MARK = "dgda-log "
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def run_request(request: AnyRequest, ranks: int | None) -> Any:
    if ranks is not None and ranks < 1:
        raise refuse("--ranks", f"is {ranks}", "Give 1 or more.")
    if ranks is not None and ranks > 1 and launched_ranks() == 1:
        return _spawn(request, ranks)
    return run_here(request, ranks, Clock())


def run_here(request: AnyRequest, ranks: int | None, clock: Clock) -> Any:
    with on_signals(clock.interrupt):  # before the slow imports, so that an early signal kills no rank
        with _without_collecting():
            from dgda.driver.ranks import take_part
            from dgda.lp.highs import own_thread_pool

        with own_thread_pool(), _collecting_seldom():
            return take_part(request, ranks, clock)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, so looking for any only takes time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Thousands of scenarios are objects that last, which Python would search for cycles again and again."""
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def mpiexec_here() -> str | None:
    """The one in this environment, as the mpich wheel installs it, or else the machine's."""
    return shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")


def _find_mpiexec() -> str:
    if (mpiexec := mpiexec_here()) is None:
        raise refuse(
            "--ranks", "needs MPI, and none was found", 'Install the "mpich" extra, or load the machine\'s MPI.'
        )
    return mpiexec


def _spawn(request: AnyRequest, ranks: int) -> Any:
    """Run the job under a new mpiexec. Its rank 0 logs to our pipe, and reads a line as a request to stop."""
    defaults = {
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    # Inside `srun -n 1`, these would make the new ranks take that task's place.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "PMIX_", "OMPI_COMM_"))}
    level = logging.getLogger("dgda").getEffectiveLevel()
    with tempfile.TemporaryDirectory(prefix="dgda-") as folder:
        mailbox = Path(folder) / "request.pickle"
        mailbox.write_bytes(pickle.dumps(request))
        # -P keeps the working folder off the path, where a user's own file could shadow a module.
        command = [
            _find_mpiexec(),
            "-n",
            str(ranks),
            sys.executable,
            "-P",
            "-m",
            "dgda.driver.rank_main",
            str(mailbox),
            str(level),
        ]
        # In a session of its own, since some launchers answer Ctrl-C by killing their ranks outright.
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=defaults | inherited, start_new_session=True
        ) as launcher:
            assert launcher.stdin and launcher.stdout
            orders = launcher.stdin.fileno()

            def ask_to_stop() -> None:
                with contextlib.suppress(OSError):
                    os.write(orders, b"stop\n")

            with on_signals(ask_to_stop):
                for line in launcher.stdout:
                    _relay(line.decode(errors="replace"))
                launcher.wait()
        reply = mailbox.with_name("reply.pickle")
        if not reply.exists():
            raise SolveError(f"the MPI job ended early, with status {launcher.returncode}")
        return returned(pickle.loads(reply.read_bytes()))


def _relay(line: str) -> None:
    if line.startswith(LOG_MARK):
        name, level, text, progress = json.loads(line.removeprefix(LOG_MARK))
        logging.getLogger(name).log(level, "%s", text, extra={"progress": progress})
    elif line.strip():
        logging.getLogger(__name__).info("%s", line.rstrip())
