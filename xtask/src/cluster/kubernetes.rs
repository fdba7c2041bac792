//! Builds the Kubernetes servers from Debian's source package, which vendors all it needs.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::cache::{Cache, empty_dir};
use crate::debian::Suite;
use crate::process::{Run, command};

const VERSION: &str = "v1.20.2";
const SERVERS: [&str; 4] =
    ["kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet"];
const MODULE: &str = "k8s.io/kubernetes";

/// Leaves the servers in `bin`. An interrupted build resumes from Go's own cache.
pub fn build(cache: &Cache, bin: &Path) -> Result<()> {
    cache.once("kubernetes", VERSION, || {
        let build = Cache::open("cluster/build")?;
        let tree = Tree { dir: build.dir.clone() };
        build.once("sources", VERSION, || tree.fetch())?;
        build.once("openapi", VERSION, || tree.generate_openapi())?;

        // The API server reports client-go's version, and the others that of component-base.
        let stamps = ["component-base", "client-go/pkg"].map(|library| {
            [("gitVersion", VERSION), ("gitMajor", "1"), ("gitMinor", "20")]
                .map(|(name, value)| {
                    format!("-X {MODULE}/vendor/k8s.io/{library}/version.{name}={value}")
                })
                .join(" ")
        });
        let mut go = tree.go_build(bin);
        go.arg(format!("-ldflags=-s -w {}", stamps.join(" ")));
        go.args(SERVERS.map(|server| format!("./cmd/{server}"))).run()?;
        Ok(fs::remove_dir_all(&tree.dir)?)
    })
}

/// A GOPATH with the compiler beside it. Go 1.19 refuses this release's `go.mod`.
struct Tree {
    dir: PathBuf,
}

impl Tree {
    fn source(&self) -> PathBuf {
        self.dir.join("src").join(MODULE)
    }

    fn fetch(&self) -> Result<()> {
        let bookworm = Suite::open("bookworm")?;
        let packages =
            ["golang-1.19-go", "golang-1.19-src", "golang-github-modern-go-reflect2-dev"];
        bookworm.unpack(&packages, &self.dir)?;
        bookworm.unpack_source("kubernetes", &empty_dir(self.source())?)?;

        // The vendored copy predates Go 1.18, under which it crashes on any custom resource.
        let library = "github.com/modern-go/reflect2";
        let vendored = empty_dir(self.source().join("vendor").join(library))?;
        Ok(fs::rename(self.dir.join("usr/share/gocode/src").join(library), vendored)?)
    }

    fn tool(&self, program: &Path) -> Command {
        let root = self.dir.join("usr/lib/go-1.19");
        let mut tool = command!(program);
        tool.current_dir(self.source()).env("GOROOT", &root).env("GOPATH", &self.dir);
        tool.env("GOCACHE", self.dir.join("objects")).env("PATH", root.join("bin"));
        tool.envs([("GO111MODULE", "off"), ("GOPROXY", "off"), ("CGO_ENABLED", "0")]);
        // This uses more memory, but the compiler otherwise spends much of its run collecting garbage.
        tool.env("GOFLAGS", "").env("GOGC", "300");
        tool
    }

    fn go_build(&self, output: &Path) -> Command {
        let mut go = self.tool(&self.dir.join("usr/lib/go-1.19/bin/go"));
        go.args(["build", "-tags=providerless,dockerless", "-o"]).arg(output);
        // Only the standard library is optimised: the rest takes longer to optimise than to run.
        go.args(["-gcflags=all=-N -l -dwarf=false", "-gcflags=std=-dwarf=false"]);
        go
    }

    /// The API server needs this generated file, which source archives leave out.
    fn generate_openapi(&self) -> Result<()> {
        let generator = self.dir.join("openapi-gen");
        self.go_build(&generator).arg("./vendor/k8s.io/kube-openapi/cmd/openapi-gen").run()?;

        let mut grep = command!("grep", "-rlF", "+k8s:openapi-gen=", "cmd", "pkg", "staging/src");
        grep.args(["--include=*.go", "--exclude=*_test.go"]);
        grep.args(["--exclude-dir=code-generator", "--exclude-dir=sample-apiserver"]);
        let files = grep.current_dir(self.source()).read()?;
        let packages: BTreeSet<_> = files.lines().filter_map(import_path).collect();

        let mut generate = self.tool(&generator);
        generate.arg("--input-dirs").arg(Vec::from_iter(packages).join(","));
        generate.arg("--output-base").arg(self.dir.join("src"));
        generate.arg(format!("--output-package={MODULE}/pkg/generated/openapi"));
        generate.arg("--output-file-base=zz_generated.openapi");
        generate.arg("--go-header-file=hack/boilerplate/boilerplate.generatego.txt");
        generate.arg("--report-filename").arg(self.dir.join("api-violations.txt")).run()
    }
}

/// The package of a source file. Those under `staging` are imported through links in `vendor`.
fn import_path(file: &str) -> Option<String> {
    let (folder, _) = file.rsplit_once('/')?;
    Some(format!("{MODULE}/{}", folder.replacen("staging/src/", "vendor/", 1)))
}
