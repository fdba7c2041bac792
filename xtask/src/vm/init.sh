#!/busybox sh
# shellcheck shell=dash
# Makes the host's root, under a layer in memory that takes the writes, the guest's root.
set -eu
/busybox mkdir -p /bin /dev /proc /host /memory /new
/busybox mount -t proc proc /proc
/busybox --install -s /bin
for module in /modules/*; do
    insmod "$module"
done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs memory /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /new

mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t cgroup2 -o nsdelegate cgroup2 /new/sys/fs/cgroup
mount -t devtmpfs devtmpfs /new/dev
mkdir -p /new/dev/pts /new/dev/shm
mount -t devpts -o ptmxmode=666 devpts /new/dev/pts
for folder in dev/shm run tmp; do
    mount -t tmpfs tmpfs /new/$folder
done

# The checkout and its build products are mounted again, in case they lie under /tmp.
{
    read -r modules
    mkdir -p /new/usr/lib/modules
    mount --bind "/host$modules" /new/usr/lib/modules
    while read -r folder; do
        mkdir -p "/new$folder"
        mount --bind "/host$folder" "/new$folder"
    done
} </paths

cp /busybox /first /guest /job /new/run/
exec switch_root /new /bin/sh /run/first
