#!/busybox sh
# shellcheck shell=dash
# The arm64 guest's PID 1: runs the doctor, and prints its report between two marks.
/busybox mkdir -p /bin /dev /proc /sys /tmp
/busybox mount -t proc proc /proc
/busybox --install -s /bin
mount -t devtmpfs devtmpfs /dev
mount -t sysfs sysfs /sys
mount -t cgroup2 -o nsdelegate cgroup2 /sys/fs/cgroup
mount -t bpf bpf /sys/fs/bpf
for module in /modules/*; do
    insmod "$module"
done

/culvert doctor --json >/tmp/report
status=$?
dmesg -n 1
echo "@report@$(cat /tmp/report)@report@$(uname -m) $status"
poweroff -f
