#!/bin/sh
# Runs runc. containerd gives every pod sandbox a CPU weight, which runc cannot set on cgroup v2 if
# this machine keeps the CPU controller in a v1 hierarchy. Only then is the weight removed first.
controllers=/sys/fs/cgroup/cgroup.controllers
if [ -e $controllers ] && ! grep -qw cpu $controllers; then
    previous=
    for word; do
        if [ "$previous" = --bundle ]; then
            sed -i 's/"cpu":{"shares":2}/"cpu":{}/' "$word/config.json"
        fi
        previous=$word
    done
fi
exec runc "$@"
