//! Describing a container, and creating it with runc.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};

use anyhow::Result;
use nix::unistd::Pid;
use serde_json::Value;

use super::{Container, runtime, spec};
use crate::lab::write_public;
use crate::network::{GATEWAY, Port, RESOLVER};
use crate::{Lab, Namespace, Probe, Process, Proxy, gvisor, shared_proxy};

/// The user and group that containers run as by default.
pub const USER: u32 = 1000;

/// The sysctls that container runtimes set, and one that lets TCP Fast Open send without a cookie.
const SETTINGS: [(&str, &str); 3] = [
    ("ipv4/ping_group_range", "0 2147483647"),
    ("ipv4/ip_unprivileged_port_start", "0"),
    ("ipv4/tcp_fastopen", "5"),
];

/// One line of a user namespace's UID and GID maps.
#[derive(Clone, Copy, Debug)]
pub struct IdRange {
    pub inside: u32,
    pub host: u32,
    pub size: u32,
}

enum FirstProcess {
    Program(Vec<String>),
    Proxy(Proxy),
}

/// By default a container is not root, has no capabilities, and its first process sleeps.
pub struct ContainerBuilder {
    pub(super) lab: Lab,
    pub(super) name: String,
    pub(super) uid: u32,
    pub(super) capabilities: Vec<String>,
    pub(super) id_map: Vec<IdRange>,
    pub(super) owns_resolv_conf: bool,
    resolv_conf: String,
    first_process: FirstProcess,
    shares_proxy: bool,
    network: Option<(Namespace, Port)>,
    edit: Box<dyn FnOnce(&mut Value) + Send>,
}

impl ContainerBuilder {
    pub(crate) fn new(lab: &Lab, name: &str) -> Self {
        Self {
            lab: lab.clone(),
            name: name.into(),
            uid: USER,
            capabilities: Vec::new(),
            id_map: Vec::new(),
            owns_resolv_conf: false,
            resolv_conf: format!("nameserver {}\n", RESOLVER.v4),
            first_process: FirstProcess::Program(vec!["sleep".into(), "infinity".into()]),
            shares_proxy: false,
            network: None,
            edit: Box::new(|_| ()),
        }
    }

    /// Makes a proxy the first process. Starting then waits until it listens.
    /// Within [`shared_proxy::run`], the container gets a strict proxy outside instead.
    pub fn proxy(mut self, proxy: Proxy) -> Self {
        self.shares_proxy = shared_proxy::is_enabled();
        if self.shares_proxy { self } else { self.own_proxy(proxy) }
    }

    pub(crate) fn own_proxy(mut self, proxy: Proxy) -> Self {
        self.first_process = FirstProcess::Proxy(proxy);
        self
    }

    pub fn first_process(mut self, command_line: &[&str]) -> Self {
        let command_line = command_line.iter().map(|&word| word.into()).collect();
        self.first_process = FirstProcess::Program(command_line);
        self
    }

    /// Starts the container with a probe as its first process.
    pub fn start_with_probe(self) -> Result<(Container, Probe)> {
        let socket = Probe::socket_name();
        let container = self.first_process(&["lab-probe", &format!("/shared/{socket}")]).start()?;
        let probe = Probe::attach(&container.lab, &socket, None)?;
        Ok((container, probe))
    }

    pub fn user(mut self, uid: u32) -> Self {
        self.uid = uid;
        self
    }

    /// Grants capabilities, named without `CAP_`, to every process of the container.
    pub fn capabilities(mut self, names: &[&str]) -> Self {
        self.capabilities = names.iter().map(|name| format!("CAP_{name}")).collect();
        self
    }

    /// Gives the container a user namespace. The map must cover 0 and the container's user.
    pub fn id_map(mut self, ranges: &[IdRange]) -> Self {
        self.id_map = ranges.into();
        self
    }

    pub fn resolv_conf(mut self, text: &str) -> Self {
        self.resolv_conf = text.into();
        self
    }

    /// Lets the container's user write `/etc/resolv.conf`.
    pub fn writable_resolv_conf(mut self) -> Self {
        self.owns_resolv_conf = true;
        self
    }

    /// Joins another container's network namespace, as the containers of a pod do.
    pub fn in_network_of(self, other: &Container) -> Self {
        self.network(other.network(), other.port.clone())
    }

    /// Joins a network namespace that is already set up.
    pub fn network(mut self, namespace: &Namespace, port: Port) -> Self {
        self.network = Some((namespace.clone(), port));
        self
    }

    /// Runs the container in the outside, as a server that answers at every address there.
    pub fn outside(self) -> Self {
        let namespace = self.lab.outside().network().clone();
        let port = Port { host: GATEWAY, veth: "veth1".into() };
        self.network(&namespace, port).capabilities(&["NET_BIND_SERVICE"])
    }

    /// Changes the OCI configuration in any other way.
    pub fn edit_spec(mut self, edit: impl FnOnce(&mut Value) + Send + 'static) -> Self {
        self.edit = Box::new(edit);
        self
    }

    pub fn start(self) -> Result<Container> {
        let container = self.create()?;
        container.start()?;
        Ok(container)
    }

    /// Creates the container, with its first process paused before its first instruction.
    pub fn create(mut self) -> Result<Container> {
        let is_gvisor = gvisor::is_enabled() && self.network.is_none();
        if is_gvisor {
            // Its users are not the node's in any case.
            self.id_map.clear();
        }
        let lab = self.lab.clone();
        let bundle = tempfile::Builder::new().prefix("bundle-").tempdir_in(lab.dir())?;
        fs::set_permissions(&bundle, Permissions::from_mode(0o755))?;
        let resolv_conf = bundle.path().join("resolv.conf");
        write_public(&resolv_conf, &self.resolv_conf)?;
        if is_gvisor && self.owns_resolv_conf {
            // gVisor shows the file as another user's.
            fs::set_permissions(&resolv_conf, Permissions::from_mode(0o666))?;
        }
        chown(resolv_conf, self.owns_resolv_conf.then_some(self.uid), None)?;

        let network = match &self.network {
            None if self.id_map.is_empty() => Some(connect(&lab, Namespace::network()?)?),
            given => given.clone(),
        };
        let (command_line, awaits_proxy) = match &self.first_process {
            FirstProcess::Program(command_line) => (command_line.clone(), false),
            FirstProcess::Proxy(proxy) => (proxy.command_line(&lab)?, true),
        };
        let joined = network.as_ref().map(|(namespace, _)| namespace);
        let mut spec = spec::render(&self, bundle.path(), &command_line, joined)?;
        (self.edit)(&mut spec);
        fs::write(bundle.path().join("config.json"), spec.to_string())?;

        let id = bundle.path().file_name().unwrap_or_default().to_string_lossy().into_owned();
        let pid_file = bundle.path().join("pid");
        let mut create = runtime(&lab, is_gvisor, bundle.path())?;
        create.args(["create", "--bundle"]).arg(bundle.path());
        if is_gvisor {
            lab.cgroup_root().child(&self.name)?.adopt(&mut create)?;
        } else {
            create.arg("--no-new-keyring");
        }
        let mut first_process = Process::spawn(create.arg("--pid-file").arg(&pid_file).arg(&id))?;
        first_process.wait()?.success()?;
        let pid = Pid::from_raw(fs::read_to_string(pid_file)?.parse()?);
        let (network, port) = match network {
            Some(network) => network,
            None => connect(&lab, Namespace::open(format!("/proc/{pid}/ns/net"))?)?,
        };
        if is_gvisor || self.shares_proxy {
            shared_proxy::add_route(&network)?;
        }
        let shared_proxy = self.shares_proxy.then(|| shared_proxy::start(&lab).map(Box::new));
        Ok(Container {
            shared_proxy: shared_proxy.transpose()?,
            name: format!("/{}", self.name),
            cgroup: lab.cgroup_root().child(&self.name)?,
            id,
            pid,
            network,
            port,
            awaits_proxy,
            is_gvisor,
            first_process,
            bundle,
            lab,
        })
    }
}

fn connect(lab: &Lab, namespace: Namespace) -> Result<(Namespace, Port)> {
    namespace.sysctl(&SETTINGS)?;
    let port = lab.connect(&namespace)?;
    Ok((namespace, port))
}
