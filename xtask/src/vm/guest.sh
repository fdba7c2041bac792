#!/bin/sh
# The guest's PID 1, or a service of systemd: runs the job, reports how many of its commands failed, and powers off.
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root TERM=dumb
ln -sfn /proc/self/fd /dev/fd
ln -sfn fd/0 /dev/stdin
ln -sfn fd/1 /dev/stdout
ln -sfn fd/2 /dev/stderr
ip link set lo up
prlimit --pid $$ --nofile=65536
modprobe --all sctp tun
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
# Tests spend much time waiting, so two run on each processor.
export RUST_TEST_THREADS=$((2 * $(nproc)))
# Under emulation, a flood can outlast the usual deadline.
export CULVERT_PATIENCE=300
stty -F /dev/ttyS1 -opost

failures=0
run() {
    env "$@" </dev/null >/dev/ttyS1 2>&1 || failures=$((failures + 1))
}
# shellcheck source=/dev/null
. /run/job

echo $failures >/dev/ttyS2
/run/busybox poweroff -f
