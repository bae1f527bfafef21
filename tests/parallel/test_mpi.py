"""Real mpiexec jobs. They use whichever MPI the environment has."""

import os
import sys

import bare
import pytest
from helpers import CASES, FAULTY, QUICK, SMALL, mpiexec, needs_mpi, result_in, run, sets

import dgda

pytestmark = needs_mpi

BACKUP = CASES / "backup_generator_pays" / "study.toml"
FINDINGS = ("plan", "cost_per_day", "lower_bound", "eens_mwh_per_day", "scenarios", "status")


def findings(folder):
    return {key: result_in(folder)[key] for key in FINDINGS}


@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_finds_the_same_to_the_last_digit(tmp_path, ranks):
    bare.plan(SMALL, out=tmp_path / "one", details=True)
    done = run("plan", SMALL, "--out", tmp_path / "many", "--details", before=mpiexec(ranks))
    assert (result_in(tmp_path / "many")["ranks"], done.stdout.count("Build")) == (ranks, 1)
    assert findings(tmp_path / "many") == findings(tmp_path / "one")
    for name in ("scenarios.csv", "bus_results.csv", "line_results.csv"):
        assert (tmp_path / "many" / name).read_bytes() == (tmp_path / "one" / name).read_bytes()


def test_shared_programs_and_trees_do_not_depend_on_the_ranks(tmp_path):
    keys = {"uncertainty.samples": 80, "uncertainty.keep": 80, "solve.gap": 0, "solve.max_iterations": 6}
    keys |= {"generators.fuel_per_mwh": 0, "generators.cost": 1e5}  # radial cuts alone prove a plan without them
    one, three = (bare.plan(SMALL, ranks=ranks, out=tmp_path / str(ranks), overrides=keys) for ranks in (1, 3))
    assert {"radial cuts", "branch and bound"} <= {step.stage for step in one.history}
    assert findings(one.folder) == findings(three.folder)


def test_the_api_starts_mpi_by_itself(tmp_path):
    devices = [dgda.Device("generator", "clinic"), dgda.Device("tie", "T2")]
    one, two = (bare.evaluate(SMALL, plan=devices, ranks=ranks, out=tmp_path / str(ranks)) for ranks in (1, 2))
    assert (two.ranks, two.best) == (2, one.best)


def test_every_rank_of_a_users_program_gets_the_result(tmp_path):
    code = f"import dgda; print(round(dgda.plan({str(BACKUP)!r}).cost_per_day.total, 2))"
    assert run("-c", code, before=mpiexec(2), program=[sys.executable], cwd=tmp_path).stdout.count("159.6") == 2
    assert len(list((tmp_path / "runs").iterdir())) == 1


@pytest.mark.parametrize("method", ["benders", "ph"])
def test_61_scenarios_on_7_ranks_lose_none(tmp_path, method):
    """mpi-sppy's own division drops the last scenario here. It alone makes the generator pay."""
    rows = [f"day {k},{0.8 / 60},\n" for k in range(60)]
    (tmp_path / "set.csv").write_text("".join(["scenario,probability,outages\n", *rows, "fault,0.2,L1\n"]))
    run(
        "plan",
        BACKUP,
        "--method",
        method,
        "--ranks",
        7,
        "--out",
        tmp_path / "run",
        "--set",
        f"uncertainty.set={tmp_path}/set.csv",
    )
    result = result_in(tmp_path / "run")
    assert (result["cost_per_day"]["total"], result["scenarios"]) == (pytest.approx(159.6), 61)
    assert 158 <= result["measures"]["raw_bound"] <= 159.6 + 1e-6


@pytest.mark.parametrize(("method", "ranks"), [("benders", 3), ("ph", 3), ("ph", 7), ("ef", 3)])
def test_more_ranks_than_scenarios(tmp_path, method, ranks):
    result = bare.plan(
        BACKUP, method=method, ranks=ranks, out=tmp_path, overrides={"solve.warm_start": method == "benders"}
    )
    assert (result.status, result.cost_per_day.total) == ("gap_reached", pytest.approx(159.6))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return bare.plan(SMALL, method="ef", out=tmp_path_factory.mktemp("whole"), overrides=QUICK | {"solve.gap": 1e-3})


@pytest.mark.parametrize(
    ("method", "ranks", "overrides"),
    [
        ("ef", 2, {}),
        ("ef", 2, {"solve.bundles": 1}),
        ("ef", 2, {"solve.bundles": 3, "solve.warm_start": False}),
        ("ph", 2, {}),
        ("ph", 3, {"solve.spokes": True, "solve.warm_start": False}),
    ],
)
def test_hedging_brackets_the_whole_form(tmp_path, whole, method, ranks, overrides):
    result = bare.plan(
        SMALL, method=method, ranks=ranks, out=tmp_path, overrides=overrides | QUICK | {"solve.max_iterations": 6}
    )
    assert result.measures["own_bound"] <= whole.cost_per_day.total * (1 + 1e-5)
    assert whole.measures["raw_bound"] <= result.cost_per_day.total * (1 + 1e-5)
    assert result.cost_per_day.total <= whole.cost_per_day.total * 1.01


@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_on_one_rank_ends_the_job_with_a_message(tmp_path, rank):
    noted = os.environ | {"DGDA_ERROR_FILE": str(tmp_path / "failed")}
    arguments = "error", rank, "plan", SMALL, "--out", tmp_path / "run"
    done = run(*arguments, before=mpiexec(2), program=FAULTY, status=None, env=noted)
    assert (tmp_path / "failed").exists()
    assert done.returncode != 0
    assert f"error: on rank {rank}: ZeroDivisionError" in done.stderr
    assert "in scenario s" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("how", [{"before": mpiexec(2)}, {}])
def test_bad_input_is_reported_once_with_status_2(tmp_path, how):
    done = run("plan", "--ranks", 2, *sets({"ties.budget": -1}), status=2, cwd=tmp_path, **how)
    assert done.stderr.count("ties.budget") == 1


@pytest.mark.parametrize(
    "variables", [{"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, {"OMPI_COMM_WORLD_SIZE": "4"}]
)
def test_tasks_that_mpi_does_not_join_are_refused(tmp_path, variables):
    # With no library to load, mpi-sppy falls back to its one-rank mock.
    done = run("plan", BACKUP, status=2, cwd=tmp_path, env=os.environ | variables | {"MPI4PY_LIBMPI": "absent.so"})
    assert "4 tasks" in done.stderr
    assert not list(tmp_path.iterdir())


def test_one_rank_needs_no_mpi_library(tmp_path):
    for method in ("benders", "ph", "ef"):
        run(
            "plan",
            BACKUP,
            "--method",
            method,
            "--out",
            tmp_path / method,
            env=os.environ | {"MPI4PY_LIBMPI": "absent.so"},
        )
        assert result_in(tmp_path / method)["cost_per_day"]["total"] == pytest.approx(159.6)


def test_mpi_sppys_own_cylinders_solve_a_study_with_the_solver_dgda(tmp_path):
    study = CASES / "budget_buys_the_better_tie" / "study.toml"
    flags = "--module-name dgda.sppy_model --solver-name dgda --lagrangian --xhatshuffle --default-rho 100"
    flags += " --num-scens 3 --max-iterations 100000 --rel-gap 0.05 --intra-hub-conv-thresh -1 --plan-file plan.csv"
    program = [sys.executable, "-m", "mpi4py", "-m", "mpisppy.generic_cylinders"]
    done = run(*flags.split(), "--study", study, program=program, before=mpiexec(3), cwd=tmp_path)
    bound, incumbent = map(float, done.stdout.split("Statistics at termination")[1].splitlines()[2].split()[-4:-2])
    assert 0.95 * 730 <= bound <= 730 + 1e-3
    assert incumbent == pytest.approx(730)
    assert bare.evaluate(study, plan=tmp_path / "plan.csv", out=tmp_path / "run").objective == pytest.approx(730)


def test_a_ranks_helper_does_not_join_the_job(tmp_path):
    keys = {"solve.solver": "scip", "solve.warm_start": False}
    result = bare.plan(BACKUP, method="ef", ranks=2, out=tmp_path, overrides=keys)
    assert (result.status, result.objective) == ("gap_reached", pytest.approx(159.6))


def test_the_wheel_leaves_no_file_and_no_line_of_its_own(tmp_path):
    keys = sets(bare.KEYS | {"solve.warm_start": False, "solve.gap": 0})
    done = run("plan", BACKUP, "--method", "ph", "--out", "run", "--quiet", *keys, before=mpiexec(4), cwd=tmp_path)
    assert (done.stdout[:5], done.stderr) == ("Build", "")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_rank_is_sent_less_as_ranks_are_added(tmp_path):
    keys = {"uncertainty.samples": 60, "uncertainty.keep": 60, "uncertainty.hourly_load_std": 0.05}
    keys |= {"solve.method": "ph", "solve.warm_start": False, "solve.max_iterations": 1, "solve.spokes": False}
    two, four = (bare.plan(SMALL, ranks=ranks, out=tmp_path / str(ranks), overrides=keys) for ranks in (2, 4))
    assert four.measures["most_bytes_to_a_rank"] < 0.8 * two.measures["most_bytes_to_a_rank"]
    assert (four.plan, four.objective) == (two.plan, two.objective)
