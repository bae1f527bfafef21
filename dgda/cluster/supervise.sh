# supervise RUN_FOLDER COMMAND...: pass Slurm's warning on to the ranks, which then write their
# best plan and a checkpoint, and requeue the job if that cut the run short.
supervise() {
    local run=$1 warned='' status child
    shift
    trap 'warned=yes; kill -USR1 "$child"' USR1
    # On scancel or preemption the ranks get SIGTERM too; stay until they have written.
    trap 'kill -USR1 "$child"' TERM
    "$@" &
    child=$!
    # A trapped signal ends `wait` early, so wait until the child is gone and then fetch its status.
    while kill -0 "$child" 2>/dev/null; do wait "$child"; done
    wait "$child"
    status=$?
    if [ -n "$warned" ] && { [ "$status" != 0 ] || grep -q '"status": "interrupted"' "$run/result.json"; }; then
        if [ "${SLURM_RESTART_COUNT:-0}" -lt "$max_requeues" ]; then
            echo "Requeueing, to go on from the checkpoint in $run"
            scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
        else
            echo "Not requeued again after $max_requeues times. The best plan so far is in $run"
        fi
    fi
    return "$status"
}
