//! The CONNECT proxies that can be a container's first process.

use anyhow::{Context, Result};

use crate::process::json_lines;
use crate::{Container, Lab};

/// Each listens on 127.0.0.1:3128, and refuses `forbidden.test` with a 403.
#[derive(Clone, Debug)]
pub enum Proxy {
    Tinyproxy,
    Squid,
    /// `lab-proxy`, which is as strict as OpenShell's, with the options that it documents.
    Strict(Vec<String>),
}

const TINYPROXY: &str = r#"Port 3128
Listen 127.0.0.1
Timeout 600
MaxClients 1000
LogLevel Connect
Filter "/shared/tinyproxy.filter"
"#;

const SQUID: &str = "http_port 127.0.0.1:3128
acl forbidden dstdomain -n forbidden.test
http_access deny forbidden
http_access allow all
access_log stdio:/dev/stdout
cache_log /dev/null
cache deny all
cache_mem 0
max_filedescriptors 1024
netdb_filename none
pid_filename none
pinger_enable off
visible_hostname sandbox
";

impl Proxy {
    pub const PORT: u16 = 3128;

    pub fn strict(options: &[&str]) -> Self {
        Self::Strict(options.iter().map(|&option| option.into()).collect())
    }

    /// Writes the proxy's configuration, and returns its command line.
    pub fn command_line(&self, lab: &Lab) -> Result<Vec<String>> {
        // Another container's proxy may be reading the file.
        let share = |name: &str, text: &str| match lab.shared().join(name).exists() {
            true => Ok(format!("/shared/{name}")),
            false => lab.share(name, text),
        };
        Ok(match self {
            Self::Tinyproxy => {
                share("tinyproxy.filter", "^forbidden\\.test$\n")?;
                vec!["tinyproxy".into(), "-dc".into(), share("tinyproxy.conf", TINYPROXY)?]
            }
            Self::Squid => vec!["squid".into(), "-Nf".into(), share("squid.conf", SQUID)?],
            Self::Strict(options) => [&["lab-proxy".into()], &options[..]].concat(),
        })
    }
}

/// One request, as the strict proxy logged it before answering.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProxyRequest {
    /// The request's header, whole.
    pub head: String,
    /// What follows `CONNECT`.
    pub target: String,
    /// The caller's executable, if the proxy could find the caller.
    pub executable: Option<String>,
    /// Why the proxy refused, if it did.
    pub refusal: Option<String>,
}

impl Container {
    /// What this container's strict proxy has been asked, in order.
    pub fn proxy_requests(&self) -> Result<Vec<ProxyRequest>> {
        let parse = |entry: &serde_json::Value| {
            let text = |key: &str| entry[key].as_str().map(String::from);
            Some(ProxyRequest {
                head: text("head")?,
                target: text("target")?,
                executable: text("executable"),
                refusal: text("refusal"),
            })
        };
        let entries =
            json_lines(&self.shared_proxy.as_deref().unwrap_or(self).first_process().stdout()?)?;
        entries.iter().map(|entry| parse(entry).context("not the strict proxy's log")).collect()
    }

    /// The targets of [`Container::proxy_requests`].
    pub fn proxy_targets(&self) -> Result<Vec<String>> {
        Ok(self.proxy_requests()?.into_iter().map(|request| request.target).collect())
    }
}
