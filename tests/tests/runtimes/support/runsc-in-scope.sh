#!/bin/sh
# Runs runsc, and starts a pod's sandbox in the systemd scope that `runsc --systemd-cgroup` would
# make. That flag needs five controllers in cgroup v2, which a machine with hybrid cgroups lacks.
previous=
for word; do
    spec=$word/config.json
    if [ "$previous" = --bundle ] && grep -q 'cri.container-type": *"sandbox"' "$spec"; then
        slice=$(sed -n 's/.*"cgroupsPath": *"\([^:]*\):.*/\1/p' "$spec")
        exec systemd-run --quiet --scope --slice="$slice" --unit="cri-containerd-${word##*/}" \
            runsc --ignore-cgroups "$@"
    fi
    previous=$word
done
exec runsc --ignore-cgroups "$@"
