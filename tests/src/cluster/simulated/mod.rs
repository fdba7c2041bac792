//! A stand-in for an API server, on loopback, with as many agents behind it as a test wants.
//!
//! It lists and watches pods, lists nodes and role bindings, and passes each exec to a closure.

mod exec;
mod objects;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fs, thread};

use anyhow::{Context, Result};
use serde_json::{Value, json};

pub use exec::Exec;
pub use objects::{agent_pod, node_name, pod, statuses};

type Handler = dyn Fn(&mut Exec) -> io::Result<()> + Send + Sync;

/// What the server holds. A test may change it at any time.
#[derive(Default)]
pub struct Objects {
    pub nodes: Vec<Value>,
    pub bindings: Vec<Value>,
    /// Requests whose path contains one of these are forbidden.
    pub forbidden: Vec<&'static str>,
    /// The bearer token that every request must carry.
    pub token: Option<&'static str>,
    /// The node of each exec so far.
    pub execs: Vec<String>,
    pods: BTreeMap<String, Value>,
    watches: Vec<(Request, TcpStream)>,
}

impl Objects {
    pub fn put(&mut self, pod: Value) {
        self.announce("MODIFIED", &pod);
        self.pods.insert(key(&pod), pod);
    }

    pub fn delete(&mut self, pod: &Value) {
        self.announce("DELETED", pod);
        self.pods.remove(&key(pod));
    }

    pub fn watches(&self) -> usize {
        self.watches.len()
    }

    fn announce(&mut self, kind: &str, pod: &Value) {
        let line = json!({"type": kind, "object": pod}).to_string() + "\n";
        self.watches.retain_mut(|(request, stream)| {
            !request.selects(pod) || stream.write_all(line.as_bytes()).is_ok()
        });
    }
}

fn key(pod: &Value) -> String {
    let part = |name| pod["metadata"][name].as_str().unwrap_or_default();
    format!("{}/{}", part("namespace"), part("name"))
}

pub struct Simulated {
    objects: Arc<Mutex<Objects>>,
    address: SocketAddr,
    stopping: Arc<AtomicBool>,
    dir: tempfile::TempDir,
}

impl Simulated {
    /// Starts a server with `nodes` nodes, each with an agent's pod. The current context has the
    /// namespace `agents`, and the context `other` has the namespace `other`.
    pub fn start(
        nodes: usize,
        handler: impl Fn(&mut Exec) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Self> {
        let mut objects = Objects::default();
        for node in (0..nodes).map(node_name) {
            objects.put(agent_pod(&format!("culvert-{node}"), &node));
            objects.nodes.push(json!({"metadata": {"name": node, "labels": {"host": node}}}));
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket2::SockRef::from(&listener).listen(4096)?;
        let server = Self {
            objects: Arc::new(Mutex::new(objects)),
            address: listener.local_addr()?,
            stopping: Arc::default(),
            dir: tempfile::tempdir()?,
        };
        let context = |name| json!({"name": name, "context": {"cluster": "c", "user": "u", "namespace": name}});
        let kubeconfig = json!({
            "clusters": [{"name": "c", "cluster": {"server": format!("http://{}", server.address)}}],
            "users": [{"name": "u", "user": {}}],
            "contexts": [context("agents"), context("other")],
            "current-context": "agents",
        });
        fs::write(server.kubeconfig(), kubeconfig.to_string())?;

        let (objects, stopping) = (server.objects.clone(), server.stopping.clone());
        let handler: Arc<Handler> = Arc::new(handler);
        thread::spawn(move || {
            let is_running = |_: &_| !stopping.load(Ordering::SeqCst);
            for stream in listener.incoming().flatten().take_while(is_running) {
                let (objects, handler) = (objects.clone(), handler.clone());
                thread::spawn(move || serve(stream, &objects, &*handler));
            }
        });
        Ok(server)
    }

    pub fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.dir.path().join("kubeconfig")
    }

    /// A command that knows of no other cluster. Its arguments contain no blanks.
    pub fn command(&self, program: &Path, args: &str) -> Command {
        let mut command = Command::new(program);
        command.args(args.split_whitespace()).env_clear().env("KUBECONFIG", self.kubeconfig());
        command
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
        self.objects().watches.clear();
    }
}

struct Request {
    path: String,
    query: Vec<(String, String)>,
    websocket_key: Option<String>,
    token: Option<String>,
}

impl Request {
    fn read(stream: &TcpStream) -> Result<Self> {
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let target = head.first().and_then(|line| line.split(' ').nth(1)).context("no request")?;
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        let header = |start| Some(head.iter().find_map(|line| line.strip_prefix(start))?.into());
        Ok(Self {
            path: path.to_owned(),
            query: pairs.map(|(name, value)| (name.to_owned(), decode(value))).collect(),
            websocket_key: header("sec-websocket-key: "),
            token: header("authorization: Bearer "),
        })
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.query.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// The path's segment after `name`.
    fn after(&self, name: &str) -> Option<&str> {
        self.path.split('/').skip_while(|segment| *segment != name).nth(1)
    }

    /// It knows selectors with `=` and `!=`.
    fn selects(&self, object: &Value) -> bool {
        let holds = |name, read: &dyn Fn(&str) -> Value| {
            let mut terms = self.values(name).flat_map(|terms| terms.split(','));
            terms.all(|term| match term.split_once('=') {
                Some((key, value)) => match key.strip_suffix('!') {
                    Some(key) => read(key) != value,
                    None => read(key) == value,
                },
                None => false,
            })
        };
        self.after("namespaces").is_none_or(|name| object["metadata"]["namespace"] == name)
            && holds("labelSelector", &|key| object["metadata"]["labels"][key].clone())
            && holds("fieldSelector", &|key| key.split('.').fold(object, |at, k| &at[k]).clone())
    }

    fn page<'a>(&self, all: impl Iterator<Item = &'a Value>) -> Value {
        let number = |name| self.values(name).next().and_then(|text| text.parse::<usize>().ok());
        let (start, limit) = (number("continue").unwrap_or(0), number("limit"));
        let mut selected = all.filter(|object| self.selects(object)).skip(start);
        let items: Vec<_> = selected.by_ref().take(limit.unwrap_or(usize::MAX)).collect();
        let next = selected.next().map(|_| (start + items.len()).to_string());
        json!({"metadata": {"resourceVersion": "1", "continue": next}, "items": items})
    }
}

fn decode(text: &str) -> String {
    let text = text.replace('+', " ");
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for (code, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(code, 16).into_iter().chain(rest.bytes()));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn serve(mut stream: TcpStream, objects: &Mutex<Objects>, handler: &Handler) -> Result<()> {
    stream.set_nodelay(true)?;
    let request = Request::read(&stream)?;
    let mut objects = objects.lock().unwrap_or_else(PoisonError::into_inner);
    let failure = |code: u16, message: String| {
        (code, json!({"kind": "Status", "status": "Failure", "code": code, "message": message}))
    };
    let name = [request.after("namespaces"), request.after("pods")].map(Option::unwrap_or_default);
    let (code, body) = match request.path.rsplit('/').next().unwrap_or_default() {
        _ if objects.token != request.token.as_deref() => failure(401, "Unauthorized".into()),
        _ if objects.forbidden.iter().any(|part| request.path.contains(part)) => {
            failure(403, format!("pods \"{}\" is forbidden", name[1]))
        }
        "exec" if let Some(pod) = objects.pods.get(&name.join("/")) => {
            let node = pod["spec"]["nodeName"].as_str().unwrap_or_default().to_owned();
            objects.execs.push(node.clone());
            drop(objects);
            return Ok(handler(&mut Exec::accept(stream, &request, name[1], node)?)?);
        }
        "pods" if request.values("watch").next().is_some() => {
            stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n")?;
            objects.watches.push((request, stream));
            return Ok(());
        }
        "pods" => (200, request.page(objects.pods.values())),
        "nodes" => (200, request.page(objects.nodes.iter())),
        "clusterrolebindings" => (200, request.page(objects.bindings.iter())),
        _ => failure(404, format!("{} was not found", request.path)),
    };
    drop(objects);
    let answer = format!("HTTP/1.1 {code} -\r\nConnection: close\r\n\r\n{body}");
    Ok(stream.write_all(answer.as_bytes())?)
}
