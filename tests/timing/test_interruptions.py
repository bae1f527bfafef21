"""Signals, kills, time limits and full disks: never a hang, a corrupt file or a lost earlier result."""

import os
import shutil
import signal
import subprocess

import bare
import pytest
from helpers import (
    DGDA,
    FAULTY,
    HANG_S,
    QUICK,
    SMALL,
    issues_of,
    mpiexec,
    needs_mpi,
    result_in,
    run,
    saved_header,
    sets,
    wait_until,
)

import dgda
from dgda.assess import out_of_sample
from dgda.io.files import locked


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return bare.plan(SMALL, out=tmp_path_factory.mktemp("unbroken"))


def files_in(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name not in ("run.log", "checkpoint.npz")
    }


def assert_resumes(folder, unbroken, **options):
    earlier = len(saved_header(folder)["history"])
    result = bare.plan(SMALL, out=folder, resume=True, **options)
    assert result.cost_per_day.total == pytest.approx(unbroken.cost_per_day.total, rel=1e-3)
    assert result.history[earlier].lower_bound == result.history[earlier - 1].lower_bound
    assert not list(folder.glob(".partial*"))
    return result


@needs_mpi
@pytest.mark.parametrize(("name", "rank"), [("SIGINT", 0), ("SIGTERM", 1), ("SIGUSR1", 1)])
def test_a_signal_to_one_rank_ends_with_the_best_plan_and_bound(tmp_path, unbroken, name, rank):
    run(name, rank, "plan", SMALL, "--out", tmp_path, before=mpiexec(2), program=FAULTY)
    result = result_in(tmp_path)
    assert result["status"] == "interrupted"
    assert result["plan"]
    assert (
        result["measures"]["raw_bound"] <= unbroken.cost_per_day.total <= result["cost_per_day"]["total"] * (1 + 1e-4)
    )
    assert_resumes(tmp_path, unbroken)


def test_a_root_node_that_is_solved_is_not_solved_again(tmp_path):
    keys = {"solve.gap": 0, "solve.max_iterations": 2}
    first = bare.plan(SMALL, overrides=keys, out=tmp_path)
    later = bare.plan(SMALL, overrides=keys, out=tmp_path, resume=True).history[len(first.history) :]
    assert "relaxation" in {step.stage for step in first.history}
    assert {step.stage for step in later} & {"relaxation", "integer master"} == {"integer master"}


def start_and_wait(folder, *arguments):
    command = subprocess.Popen(
        [*DGDA, "plan", "--out", folder, *sets(bare.KEYS | {"economics.voll_per_mwh": 5000}), *arguments],
        env=os.environ,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    wait_until(lambda: (folder / "run.log").exists() and "relaxation" in (folder / "run.log").read_text())
    return command


@needs_mpi
def test_ctrl_c_reaches_the_ranks_that_the_command_started(tmp_path):
    command = start_and_wait(tmp_path, "--ranks", "2")
    command.send_signal(signal.SIGINT)
    assert command.wait(HANG_S) == 0
    assert result_in(tmp_path)["status"] == "interrupted"


@needs_mpi
def test_killing_the_command_ends_its_ranks(tmp_path):
    command = start_and_wait(tmp_path, "--ranks", "2")
    command.kill()
    command.wait()

    def is_free():
        try:
            with locked(tmp_path / "run.log"):
                return True
        except dgda.InputError:
            return False

    wait_until(is_free)
    assert not (tmp_path / "result.json").exists()


def test_a_solver_that_does_not_answer_is_cut_short(tmp_path):
    keys = sets(bare.KEYS | {"solve.gap": 0})  # so that the warm start is not enough
    arguments = ["solver-hangs", "0", "plan", SMALL, "--method", "ef", "--out", tmp_path, *keys]
    with subprocess.Popen(
        [*FAULTY, *arguments], env=os.environ, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as command:
        assert "hanging\n" in command.stderr
        command.terminate()
        assert command.wait(HANG_S) == 0
    assert result_in(tmp_path)["status"] == "interrupted"
    assert result_in(tmp_path)["plan"]


def test_the_time_limit_ends_with_a_plan(tmp_path):
    run("slow", 0, "plan", SMALL, "--out", tmp_path, *sets({"solve.time_limit_s": 8}), program=FAULTY)
    result = result_in(tmp_path)
    assert result["status"] == "time_limit"
    assert result["cost_per_day"]["total"] <= result["nothing_built"]["cost_per_day"]["total"]


@needs_mpi
def test_a_killed_rank_ends_the_job_and_another_rank_count_resumes_it(tmp_path, unbroken):
    done = run("SIGKILL", 1, "plan", SMALL, "--out", tmp_path, before=mpiexec(2), program=FAULTY, status=None)
    assert done.returncode != 0
    assert not (tmp_path / "result.json").exists()
    assert_resumes(tmp_path, unbroken, ranks=3)


@needs_mpi
def test_hedging_resumes_with_its_weights(tmp_path, unbroken):
    cold = {"solve.method": "ph", "solve.warm_start": False}
    run("SIGUSR1-in-hedging", 0, "plan", SMALL, "--out", tmp_path, *sets(cold), program=FAULTY)
    rounds = saved_header(tmp_path)["rounds"]
    assert rounds > 0
    bare.plan(SMALL, out=tmp_path, resume=True, ranks=2, overrides=cold | {"solve.max_iterations": 1})
    assert saved_header(tmp_path)["rounds"] == rounds + 1
    assert (
        assert_resumes(tmp_path, unbroken, overrides=cold | {"solve.max_iterations": 2}).measures["raw_bound"]
        <= unbroken.cost_per_day.total
    )


@needs_mpi
def test_bundles_resume_on_another_rank_count(tmp_path):
    keys = QUICK | {"solve.method": "ef", "solve.warm_start": False, "solve.max_iterations": 1}
    first = bare.plan(SMALL, out=tmp_path, ranks=3, overrides=keys)
    second = bare.plan(SMALL, out=tmp_path, ranks=2, overrides=keys, resume=True)
    assert (first.status, saved_header(tmp_path)["rounds"]) == ("iteration_limit", 2)
    whole = bare.plan(SMALL, out=tmp_path / "whole", overrides=QUICK | {"solve.method": "ef"})
    assert first.measures["raw_bound"] <= second.measures["raw_bound"] <= whole.cost_per_day.total


def test_fresh_scenarios_go_on_from_the_checkpoint(tmp_path, monkeypatch):
    keys, evaluated = {"validation.samples": 40}, []
    whole = bare.plan(SMALL, out=tmp_path / "whole", overrides=keys)
    evaluate = out_of_sample._cost_beside_nothing

    def interrupted_once(worker, s, *arguments):
        evaluated.append(s)
        if len(evaluated) == 21:
            worker.clock.interrupt()
        return evaluate(worker, s, *arguments)

    monkeypatch.setattr(out_of_sample, "_cost_beside_nothing", interrupted_once)
    first = bare.plan(SMALL, out=tmp_path / "run", overrides=keys)
    assert (first.status, first.validation.samples) == ("interrupted", 20)
    assert bare.plan(SMALL, out=tmp_path / "run", overrides=keys, resume=True).validation == whole.validation
    assert evaluated[21:] == list(range(20, 40))
    bare.plan(SMALL, out=tmp_path / "run", overrides={"validation.samples": 4}, resume=True)
    assert evaluated[41:] == list(range(4))


def test_batches_of_fresh_scenarios_are_joined_for_many_ranks():
    assert list(out_of_sample.whole_batches(range(0, 1001, 50), 100, 420)) == [range(100, 550), range(550, 1000)]
    assert list(out_of_sample.whole_batches(range(0, 1001, 50), 0, 8000)) == [range(1000)]


def test_a_kill_while_a_checkpoint_is_written_leaves_the_one_before(tmp_path, unbroken):
    run("kill-in-checkpoint", 0, "plan", SMALL, "--out", tmp_path, program=FAULTY, status=-signal.SIGKILL)
    assert [path.read_bytes() for path in tmp_path.glob(".partial*")] == [b"PK half a checkpoint"]
    assert_resumes(tmp_path, unbroken)


def test_resume_refuses_a_changed_study_and_a_damaged_checkpoint(tmp_path, unbroken):
    folder = shutil.copytree(unbroken.folder, tmp_path / "run")
    before = files_in(folder)

    def refused(study=SMALL, **overrides):
        return [
            issue.field for issue in issues_of(lambda: bare.plan(study, out=folder, resume=True, overrides=overrides))
        ]

    assert refused(**{"ties.budget": 1}) == ["ties.budget"]
    assert refused(**{"solve.method": "ph"}) == ["solve.method"]
    edited = shutil.copytree(folder, tmp_path / "edited")
    lines = edited / "network" / "lines.csv"
    lines.write_text(lines.read_text().replace("60000", "60001"))
    assert refused(edited / "study.toml") == ["network.source"]
    (folder / "checkpoint.npz").write_bytes((folder / "checkpoint.npz").read_bytes()[:500])
    assert refused() == [""]
    assert files_in(folder) == before


def test_a_folder_in_use_is_refused(tmp_path):
    with locked(tmp_path / "run.log"):
        assert "in use" in run("plan", SMALL, "--out", tmp_path, "--resume", status=2).stderr


def test_a_full_disk_keeps_the_earlier_result(tmp_path, unbroken):
    (disk := tmp_path / "disk").mkdir()
    mount = 'mount -t tmpfs -o size=256k none "$0"'
    if not shutil.which("unshare") or run(program=["unshare", "-rm", "sh", "-c", mount, disk], status=None).returncode:
        pytest.skip("this user cannot mount a small file system")
    fill = 'cp -r "$1" "$0/run"; cat /dev/zero > "$0/filler"'
    script = f'{mount}; {fill}; shift; "$@"; status=$?; cp -r "$0/run" "$0.after"; exit $status'
    before = ["unshare", "-rm", "sh", "-c", script, disk, unbroken.folder]
    done = run("plan", SMALL, "--out", disk / "run", "--overwrite", *sets({"ties.budget": 0}), before=before, status=1)
    assert "could not be written" in done.stderr
    assert "Build" in done.stderr
    assert "Traceback" not in done.stderr
    after = tmp_path / "disk.after"
    assert sorted(files_in(after).values()) == sorted(files_in(unbroken.folder).values())
    assert saved_header(after) == saved_header(unbroken.folder)
