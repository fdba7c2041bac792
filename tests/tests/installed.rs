//! The Debian package on a machine with systemd and Podman, both with their default settings.
//! So the runtime is crun, and systemd makes the cgroups.
//!
//! It changes the whole machine, so it runs only in a guest, which has no network device.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use culvert_tests::{Output, run, wait_until};

/// The host is 10.88.0.1 on Podman's default network.
const POLICY: &str = "apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata: {name: coders}
spec:
  selector: {sandboxIds: [coder*]}
  proxy: {redirect: false}
  allow: [{cidrs: [10.88.0.1], ports: [8001]}]
";
const DIALS: &str = "curl -s 10.88.0.1:8002; curl -s 10.88.0.1:8001";

fn shell(script: &str) -> Result<Output> {
    eprintln!("$ {script}");
    run(Command::new("sh").args(["-ec", script]))
}

fn podman_run(options: &str, script: &str) -> Result<Output> {
    shell(&format!("podman run {options} -v /usr:/usr:ro --rootfs /tmp/rootfs sh -c '{script}'"))
}

/// Answers every request with the number of its port.
fn serve(port: u16) -> Result<()> {
    let listener = TcpListener::bind(("0.0.0.0", port))?;
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let _ = write!(stream, "HTTP/1.0 200 OK\r\n\r\n{port}\n");
        }
    });
    Ok(())
}

fn prepare() -> Result<()> {
    ensure!(
        env::var_os("CULVERT_DISPOSABLE_KERNEL").is_some(),
        "this test installs a package: use `cargo xtask test packages-deb`"
    );
    fs::create_dir("/tmp/rootfs")?;
    for link in ["bin", "lib", "lib64"] {
        symlink(Path::new("usr").join(link), Path::new("/tmp/rootfs").join(link))?;
    }
    // The guest's root is an overlay, on which Podman's own cannot lie.
    shell("mkdir -p /var/lib/containers; mount -t tmpfs tmpfs /var/lib/containers")?.success()?;
    [8001, 8002].into_iter().try_for_each(serve)
}

fn wait_for_status(text: &str) -> Result<()> {
    let status = || run(Command::new("culvert").args(["status", "--json"]));
    wait_until(text, || Ok(status()?.stdout.contains(text)))
}

#[test]
fn the_package_enforces_a_container_through_an_upgrade_and_leaves_nothing() -> Result<()> {
    let outcome = life_cycle();
    if outcome.is_err() {
        eprintln!("{}", shell("journalctl --no-pager --lines=60 --unit=culvert")?.stdout);
    }
    outcome
}

fn life_cycle() -> Result<()> {
    prepare()?;
    let package = env::var("CULVERT_DEB").context("CULVERT_DEB names the package")?;
    // Indexing every man page takes minutes under emulation.
    let install = format!("dpkg --no-triggers --path-include='*' --install '{package}'");
    shell(&install)?.success()?;
    shell("systemctl is-enabled culvert; systemctl is-active culvert")?.success()?;
    assert!(shell("man culvert-hook")?.success()?.contains("--timeout"));
    assert!(shell("kubectl-culvert --version")?.success()?.contains(env!("CARGO_PKG_VERSION")));
    let completion = "bash -c '. /usr/share/bash-completion/completions/culvert; complete -p'";
    assert!(shell(completion)?.success()?.contains("culvert"));

    fs::write("/etc/culvert/policies/coders.yaml", POLICY)?;
    wait_for_status(r#""coders""#)?;
    assert_eq!(podman_run("--rm --name web", DIALS)?.success()?, "8002\n8001\n");
    assert_eq!(podman_run("--rm --name coder-1", DIALS)?.success()?, "8001\n");

    podman_run("--detach --name coder-2", "exec sleep 3600")?.success()?;
    let dial_again = || shell(&format!("podman exec coder-2 sh -c '{DIALS}'"))?.success();
    shell(&install)?.success()?;
    assert_eq!(dial_again()?, "8001\n");
    wait_for_status(r#""state": "enforced""#)?;
    eprintln!("{}", shell("culvert status coder-2")?.success()?);

    shell("dpkg --no-triggers --purge culvert")?.success()?;
    assert_eq!(dial_again()?, "8002\n8001\n");
    let files = ["/var/lib/culvert", "/sys/fs/bpf/culvert"];
    let hook = "/usr/share/containers/oci/hooks.d/culvert.json";
    let left: Vec<_> = files.iter().chain([&hook]).filter(|at| Path::new(at).exists()).collect();
    assert!(left.is_empty(), "{left:?}");
    assert!(Path::new("/etc/culvert/policies/coders.yaml").exists());
    Ok(())
}
