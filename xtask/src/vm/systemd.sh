#!/bin/sh
# The guest's PID 1 when the job needs systemd: starts that, with the job as its only service.
# The host may be a container, whose marks would keep systemd from starting services as on a machine.
rm -f /.dockerenv /usr/sbin/policy-rc.d
mkdir -p /run/systemd/system
cat >/run/systemd/system/job.service <<END
[Unit]
# crun asks systemd for cgroups over the system bus.
Requires=dbus.service
After=dbus.service

[Service]
ExecStart=/bin/sh /run/guest
END
exec /lib/systemd/systemd --unit=job.service
