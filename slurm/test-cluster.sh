#!/bin/bash
# Install and start a real one-node Slurm, submit generated jobs, interrupt them and see them resume.
# Run it as root on a Debian machine that you can spare: it installs slurm-wlm and munge. The
# cluster lives on loopback in namespaces of its own, and ends with this script.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "${1:-}" != inside ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurm-wlm munge iproute2 >/dev/null
    python3 run.py --version
    exec unshare --net --uts --pid --fork --kill-child --mount-proc bash slurm/test-cluster.sh inside
fi

export PATH="$PWD/.venv/bin:$PATH"
repository=$PWD
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
ip link set lo up
# With no address but 127.0.0.1, Slurm's look-ups find no IPv4 at all.
ip address add 127.0.0.2/8 dev lo
hostname localhost

export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket=$work/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
mkdir state spool
mungekey --keyfile munge.key
munged --force --key-file munge.key --socket "$work/munge.socket" --pid-file munge.pid --log-file munge.log --seed-file munge.seed
slurmctld
slurmd -N localhost

fail() {
    echo "FAILED: $*; see $work" >&2
    tail -n 20 ./*.log ./*/slurm-*.out >&2 || true
    exit 1
}
await() {
    for _ in $(seq 600); do
        if eval "$1" >/dev/null 2>&1; then return; fi
        sleep 0.5
    done
    fail "waited in vain for: $1"
}
drained() { await '[ -z "$(squeue --noheader)" ]'; }
expect() { grep -q "$1" "$2" || fail "$2 lacks $1"; }
await 'sinfo --noheader --format=%T | grep idle'

for launcher in "srun --mpi=pmi2" mpiexec; do
    echo "== $launcher: warn a running job, see it requeue and resume"
    job=${launcher%% *}
    id=$(dgda slurm --tasks 2 --time 20 --launcher "$launcher" --out "$job" --submit | sed -n 's/Submitted as job //p')
    await "grep relaxation $job/ieee69/run.log"
    scancel --batch --signal=USR1 "$id" # what Slurm sends as the wall time nears
    await "grep Requeueing $job/slurm-$id.out"
    expect '"status": "interrupted"' "$job/ieee69/result.json"
    drained
    expect 'Resuming from the checkpoint' "$job/ieee69/run.log"
    expect '"status": "gap_reached"' "$job/ieee69/result.json"
    expect '"ranks": 2' "$job/ieee69/result.json"
    grep -E 'interrupted  |Resuming|gap_reached' "$job/ieee69/run.log"
done

echo "== scancel: the best plan is written and the job stays cancelled"
id=$(dgda slurm --tasks 2 --out cancelled --submit | sed -n 's/Submitted as job //p')
await "grep relaxation cancelled/ieee69/run.log"
scancel "$id"
drained
expect '"status": "interrupted"' cancelled/ieee69/result.json

echo "== a generated job array, and the ready scripts"
small=$repository/scenarios/two_substations.toml
dgda slurm "$small" "$repository/tests/cases/backup_generator_pays/study.toml" --tasks 2 --out array --submit
sbatch --wait "$repository/slurm/plan.sbatch" "$small"
sbatch --wait "$repository/slurm/evaluate.sbatch" "$small" --plan runs/two_substations --out evaluated
drained
for run in array/two_substations array/backup_generator_pays runs/two_substations evaluated; do
    expect '"ranks": 2' "$run/result.json"
done

echo "== srun without MPI is refused"
srun --mpi=none --ntasks 2 dgda plan "$small" --out separate 2>refusal.txt && fail "separate jobs ran"
expect '2 tasks were started' refusal.txt

rm -rf "$work"
echo "The Slurm test passed."
