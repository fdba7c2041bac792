//! Builds gVisor's containerd shim, which Debian has the source of but no binary for.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::cache::{Cache, empty_dir};
use crate::debian::Suite;
use crate::process::{Run, command};

const SHIM: &str = "containerd-shim-runsc-v1";

/// The Go libraries that the shim imports, each packaged as `golang-NAME-dev`. They are Debian
/// 12's, since later versions of containerd's library have dropped the API that the shim uses.
const LIBRARIES: &str = "dbus github-burntsushi-toml github-cilium-ebpf github-containerd-cgroups
    github-containerd-console github-containerd-containerd github-containerd-fifo
    github-containerd-go-runc github-containerd-ttrpc github-containerd-typeurl
    github-coreos-go-systemd github-docker-go-events github-docker-go-units github-gogo-protobuf
    github-golang-protobuf-1-3 github-hashicorp-errwrap github-hashicorp-go-multierror
    github-moby-sys github-opencontainers-go-digest github-opencontainers-image-spec
    github-opencontainers-specs github-pkg-errors github-sirupsen-logrus golang-x-sync golang-x-sys
    google-genproto google-grpc";

/// The shim is written for containerd 1.4's library, and Debian 12 has 1.6. These replacements, in
/// files below `pkg/shim`, follow three functions whose signatures changed in between.
const PORT: [(&str, &str, &str); 6] = [
    ("proc/exec.go", "CopyConsole(ctx, console, ", r#"CopyConsole(ctx, console, "", "#),
    ("proc/init.go", "CopyConsole(ctx, console, ", r#"CopyConsole(ctx, console, "", "#),
    ("runsc/service_linux.go", "console.Console, stdin,", "console.Console, _, stdin,"),
    (
        "service.go",
        "id, containerdBinary, containerdAddress, containerdTTRPCAddress string)",
        "opts shim.StartOpts)",
    ),
    (
        "service.go",
        r#"log.L.Debugf("StartShim"#,
        r#"id, containerdBinary, containerdAddress := opts.ID, opts.ContainerdBinary, opts.Address
        log.L.Debugf("StartShim"#,
    ),
    ("service.go", "shim.SetScore(", "shim.AdjustOOMScore("),
];

/// Leaves the shim in `bin`.
pub(super) fn build(cache: &Cache, bin: &Path) -> Result<()> {
    cache.once("runsc-shim", "trixie", || {
        let root = empty_dir(cache.dir.join("build"))?;
        let (goroot, gopath) = (root.join("usr/lib/go-1.24"), root.join("usr/share/gocode"));
        let source = gopath.join("src/gvisor.dev/gvisor");
        fetch_sources(&root, &source)?;
        for (file, old, new) in PORT {
            replace(&source.join("pkg/shim").join(file), old, new)?;
        }
        trim_specutils(&source.join("runsc/specutils"))?;

        let mut go = command!(goroot.join("bin/go"), "build", "-o", bin.join(SHIM));
        // Only the standard library is optimised, which shortens the build.
        go.args(["-gcflags=all=-N -l -dwarf=false", "-gcflags=std=-dwarf=false", "-ldflags=-s -w"]);
        go.env("GOROOT", goroot).env("GOPATH", gopath).env("GOCACHE", root.join("objects"));
        go.envs([("GO111MODULE", "off"), ("GOTOOLCHAIN", "local"), ("CGO_ENABLED", "0")]);
        go.env("GOFLAGS", "").env("GOGC", "300").arg("gvisor.dev/gvisor/shim").run()?;
        Ok(fs::remove_dir_all(root)?)
    })
}

fn fetch_sources(root: &Path, source: &Path) -> Result<()> {
    let libraries: Vec<_> =
        LIBRARIES.split_whitespace().map(|name| format!("golang-{name}-dev")).collect();
    Suite::open("bookworm")?.unpack(&Vec::from_iter(libraries.iter().map(String::as_str)), root)?;
    let trixie = Suite::open("trixie")?;
    trixie.unpack(&["golang-1.24-go", "golang-1.24-src"], root)?;
    trixie.unpack_source("runsc", &empty_dir(source)?)
}

fn replace(file: &Path, old: &str, new: &str) -> Result<()> {
    let text = fs::read_to_string(file)?;
    ensure!(text.contains(old), "{} no longer contains `{old}`", file.display());
    Ok(fs::write(file, text.replace(old, new))?)
}

/// The package `specutils` imports gVisor's whole kernel, which takes minutes to compile. The shim
/// uses only `cri.go` and one other function of it, so the rest is removed.
fn trim_specutils(package: &Path) -> Result<()> {
    let main = package.join("specutils.go");
    let text = fs::read_to_string(&main)?;
    let function = text.split_once("\nfunc ChangeMountType(");
    let function = function.and_then(|(_, rest)| rest.split_once("\n}\n"));
    let (function, _) = function.context("specutils no longer has ChangeMountType")?;
    for file in ["fs.go", "namespace.go", "nvidia.go"] {
        fs::remove_file(package.join(file))?;
    }
    let import = r#"import specs "github.com/opencontainers/runtime-spec/specs-go""#;
    let kept = format!("package specutils\n{import}\nfunc ChangeMountType({function}\n}}\n");
    Ok(fs::write(main, kept)?)
}
