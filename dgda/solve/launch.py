"""Getting a job onto its ranks: those that a launcher started, new ones, or just this process."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dgda.errors import InputError, SolveError, describe, refuse
from dgda.launcher import launched_ranks
from dgda.result import Result
from dgda.solve import sppy
from dgda.solve.clock import Clock, on_signals
from dgda.solve.job import Job, execute
from dgda.solve.team import Team

LOG_MARK = "dgda-log "
_GET_MPI = 'Install the "mpich" extra, or load the MPI that mpi4py should use.'


def run_job(prepare: Callable[[], Job], ranks: int | None) -> Result:
    """`prepare` runs on rank 0 alone. Under a launcher every rank gets its result, or its error."""
    size = _world().Get_size()
    if ranks is not None and ranks != size:
        if size > 1:
            raise refuse("--ranks", f"is {ranks}, but the launcher started {size}", "Leave --ranks out.")
        mpiexec = _find_mpiexec()
        return _spawn(mpiexec, ranks, prepare())
    return join(prepare, Clock())


def _world() -> Any:
    world, expected = sppy.MPI.COMM_WORLD, launched_ranks()
    if world.Get_size() == 1 and expected > 1:
        problem = f"{expected} tasks were started but MPI joins only 1, so each would run the whole job alone"
        raise refuse(
            "MPI",
            problem,
            "Use the mpiexec of the MPI that mpi4py loads, or srun with --mpi=pmi2 or --mpi=pmix.",
        )
    return world


def join(prepare: Callable[[], Job], clock: Clock) -> Result:
    world = _world()
    # A copy keeps dgda's messages apart from those of a program that calls it.
    team = Team(world.Dup() if world.Get_size() > 1 else world, clock)
    with on_signals(clock.interrupt):
        if team.rank:
            return _returned(team.serve())
        try:
            result = execute(prepare(), team)
        except BaseException as error:
            team.dismiss(portable(error))
            raise
        team.dismiss(result)
        return result


def portable(error: BaseException) -> Exception:
    return error if isinstance(error, InputError) else SolveError(describe(error))


def _returned(last_word: Result | Exception) -> Result:
    if isinstance(last_word, Exception):
        raise last_word
    return last_word


def _find_mpiexec() -> str:
    """The one in this environment, as the mpich wheel installs it, or else the machine's."""
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if mpiexec is None or not sppy.MPI.haveMPI:
        raise refuse("--ranks", "needs MPI, and none was found", _GET_MPI)
    return mpiexec


def _spawn(mpiexec: str, ranks: int, job: Job) -> Result:
    """Run the job under a new mpiexec. Its rank 0 logs to our pipe, and reads a line as a request to stop."""
    defaults = {
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    level = logging.getLogger("dgda").getEffectiveLevel()
    with tempfile.TemporaryDirectory(prefix="dgda-") as folder:
        mailbox = Path(folder) / "job.pickle"
        mailbox.write_bytes(pickle.dumps(job))
        # -P keeps the working folder off the path, where a user's own file could shadow a module.
        command = [
            mpiexec,
            "-n",
            str(ranks),
            sys.executable,
            "-P",
            "-m",
            "dgda.solve.rank",
            str(mailbox),
            str(level),
        ]
        # In a session of its own, since some launchers answer Ctrl-C by killing their ranks outright.
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=defaults | dict(os.environ),
            start_new_session=True,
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
        return _returned(pickle.loads(reply.read_bytes()))


def _relay(line: str) -> None:
    if line.startswith(LOG_MARK):
        name, level, text, progress = json.loads(line.removeprefix(LOG_MARK))
        logging.getLogger(name).log(level, "%s", text, extra={"progress": progress})
    elif line.strip():
        logging.getLogger(__name__).info("%s", line.rstrip())
