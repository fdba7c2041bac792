//! How a sandbox's connections reach its proxy, and what each CONNECT tells the proxy.

use std::fmt::{self, Write};
use std::net::SocketAddr;

use base64::Engine;

use super::Subject;

/// The longest `user:password`, in bytes.
pub(crate) const MAX_CREDENTIALS: usize = 4096;

/// Text that must never be shown. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// Reads the contents of a credentials file. An error never quotes them.
    pub(crate) fn credentials(file: &[u8]) -> Result<Self, &'static str> {
        let line = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
        let ending = line.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
        let line = &line[..line.len() - ending];
        match line.iter().position(|byte| *byte == b':') {
            _ if file.len() > MAX_CREDENTIALS => Err("it is over 4 KiB"),
            _ if line.is_empty() => Err("it is empty"),
            _ if line.iter().any(u8::is_ascii_control) => {
                Err("it has a control character or a second line")
            }
            None => Err("it has no colon"),
            Some(0) => Err("it has no user"),
            Some(_) => Ok(Self(base64::engine::general_purpose::STANDARD.encode(line))),
        }
    }

    /// The header lines that follow `Host` in a CONNECT. Each begins with its line break.
    pub(crate) fn headers(credentials: Option<&Self>, identity: Option<&Subject>) -> Self {
        let mut lines = String::new();
        if let Some(Self(encoded)) = credentials {
            lines = format!("\r\nProxy-Authorization: Basic {encoded}");
        }
        if let Some(Subject { namespace, name, sandbox_id }) = identity {
            let [namespace, name, id] = [namespace, name, sandbox_id].map(|text| Escaped(text));
            let _ =
                write!(lines, "\r\nCulvert-Sandbox: namespace={namespace}; name={name}; id={id}");
        }
        Self(lines)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// Percent-encodes a value, so that it can end neither its field nor its line.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.bytes().try_for_each(|byte| match byte {
            _ if byte.is_ascii_alphanumeric() || b"-._/:@".contains(&byte) => {
                f.write_char(byte.into())
            }
            _ => write!(f, "%{byte:02X}"),
        })
    }
}

/// What the look-ups of the proxy's name have found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Found {
    /// The last good answer. The address in use comes first.
    pub addresses: Vec<SocketAddr>,
    /// Why the latest look-up failed.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ProxyAccess {
    /// The address in use comes first.
    pub addresses: Vec<SocketAddr>,
    /// The proxy is on the sandbox's loopback, or on one of its own addresses.
    pub is_inside: bool,
    pub headers: Secret,
    /// What has to be known before the proxy can be used. Connections wait for it.
    pub pending: Option<String>,
    /// Why no connection may go to the proxy.
    pub closed: Option<String>,
    /// Why the policy's credentials are not in `headers`.
    pub withheld: Option<String>,
}

impl ProxyAccess {
    pub(crate) fn obstacle(&self) -> Option<&str> {
        self.closed.as_deref().or(self.pending.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_one_line_however_it_ends() {
        for file in ["a:b:c", "a:b:c\n", "\u{feff}a:b:c\r\n\r\n"] {
            assert_eq!(Secret::credentials(file.as_bytes()).unwrap().expose(), "YTpiOmM=");
        }
        for file in ["", "\n", "a", ":b", "a:b\nc:d", "a:\0", &"a:".repeat(3000)] {
            assert!(Secret::credentials(file.as_bytes()).is_err(), "{file:?}");
        }
    }

    #[test]
    fn no_name_can_end_its_field_or_its_line() {
        let name = "/a; id=b\r\nX: %\u{e9}".into();
        let subject = Subject { name, namespace: String::new(), sandbox_id: "7f".into() };
        let headers = Secret::headers(None, Some(&subject));
        let line = "Culvert-Sandbox: namespace=; name=/a%3B%20id%3Db%0D%0AX:%20%25%C3%A9; id=7f";
        assert_eq!(headers.expose(), format!("\r\n{line}"));
        assert_eq!(format!("{headers:?}"), "Secret");
    }
}
