"""What a job asks of Slurm, and the batch script that says so."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dgda.errors import InputIssue

_WORD = re.compile(r"[\w.,:+=/@%-]+")  # safe in an #SBATCH line, which has no full quoting
_OPTION = re.compile(r"--[a-z][a-z-]*(=[\w.,:+=/@%&|*\[\]-]+)?")
_TIME = re.compile(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})")


@dataclass(frozen=True)
class Resources:
    """`time` is in any of Slurm's forms. `launcher` is the command that starts the ranks, with its options."""

    nodes: int = 1
    tasks: int | None = None  # in all; by default one a node
    time: str = "01:00:00"
    partition: str | None = None
    account: str | None = None
    modules: Sequence[str] = ()
    launcher: str = "srun --mpi=pmi2"
    options: Sequence[str] = ()  # further sbatch options, such as "--mem=8G"
    max_requeues: int = 5

    @property
    def seconds(self) -> int:
        """0 if `time` is not understood."""
        if not (match := _TIME.fullmatch(self.time)):
            return 0
        days, parts = match[1], [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
        return 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))

    def problems(self) -> Iterator[InputIssue]:
        def issue(flag: str, problem: str, remedy: str) -> InputIssue:
            return InputIssue(flag, "", "", problem, remedy)

        if self.nodes < 1:
            yield issue("--nodes", f"is {self.nodes}", "Give 1 or more.")
        if self.tasks is not None and self.tasks < max(self.nodes, 1):
            yield issue("--tasks", f"is {self.tasks}", "Give at least one task a node.")
        if self.max_requeues < 0:
            yield issue("--max-requeues", f"is {self.max_requeues}", "Give 0 or more.")
        if self.seconds < 180:
            # Slurm may send its warning a minute early, and the warning itself needs a minute.
            yield issue(
                "--time", f"{self.time!r} is not a time of 3 minutes or more", "Write minutes, HH:MM:SS or DAYS-HH:MM."
            )
        for flag, value in (("--partition", self.partition), ("--account", self.account)):
            if value is not None and not _WORD.fullmatch(value):
                yield issue(flag, f"{value!r} is not a plain name", "Leave out spaces and quotes.")
        for option in self.options:
            if not _OPTION.fullmatch(option):
                yield issue("--option", f"{option!r} is not one sbatch option", "Write it like --option=--mem=8G.")
        try:
            shlex.split(self.launcher)[0]
        except (ValueError, IndexError):
            yield issue("--launcher", f"{self.launcher!r} is not a command", 'Give one such as "mpiexec".')


def batch_script(resources: Resources, folder: Path, names: Sequence[str], details: bool) -> str:
    """Plans each study in `folder`/studies into `folder`/NAME, as a job array if there are several."""
    tasks, several = resources.tasks or resources.nodes, len(names) > 1
    directives = [
        "--job-name=dgda",
        f"--nodes={resources.nodes}",
        f"--ntasks={tasks}",
        f"--time={resources.time}",
        *(f"--{key}={value}" for key in ("partition", "account") if (value := getattr(resources, key))),
        *([f"--array=0-{len(names) - 1}"] if several else []),
        f'--chdir="{folder}"',
        f"--output=slurm-{'%A_%a' if several else '%j'}.out",
        "--open-mode=append",
        "--requeue",
        f"--signal=B:USR1@{min(max(resources.seconds // 20, 60), 300)}",
        *resources.options,
    ]
    launcher = shlex.split(resources.launcher)
    count = "" if Path(launcher[0]).name == "srun" else ' -n "$SLURM_NTASKS"'
    plan = f'{shlex.quote(sys.executable)} -P -m dgda plan "studies/$name/study.toml" --out "./$name" --resume'
    lines = [
        "#!/bin/bash -l" if resources.modules else "#!/bin/bash",  # `module` is defined by the login profile
        *(f"#SBATCH {directive}" for directive in directives),
        "",
        *(f"module load {shlex.quote(module)} || exit 1" for module in resources.modules),
        f"max_requeues={resources.max_requeues}",
        f"names=({shlex.join(names)})",
        'name="${names[${SLURM_ARRAY_TASK_ID:-0}]}"',
        "",
        (Path(__file__).parent / "supervise.sh").read_text(encoding="utf-8"),
        f'supervise "./$name" {shlex.join(launcher)}{count} {plan}{" --details" * details}',
    ]
    return "\n".join(lines) + "\n"
