//! `HOST:PORT`, as an operator types it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::policy::HostPattern;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Destination {
    pub host: Host,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Host {
    Name(Arc<str>),
    Address(IpAddr),
}

impl Host {
    pub(crate) fn name(&self) -> Option<&Arc<str>> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }

    pub(crate) fn address(&self) -> Option<IpAddr> {
        if let Self::Address(address) = self { Some(*address) } else { None }
    }
}

/// Exactly one host: never a pattern.
impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        match HostPattern::parse(text) {
            Ok(_) if text.contains('*') => Err("the host is a pattern; name one host".into()),
            Ok(name) => Ok(Self::Name(name.as_str().into())),
            Err(problem) => Err(format!("the host {problem}")),
        }
    }
}

impl Destination {
    /// Parts `HOST[:PORT]`. An IPv6 address needs its brackets only before a port.
    pub(crate) fn split(text: &str) -> (&str, Option<&str>) {
        if let Some((host, rest)) = text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            return (
                host,
                Some(rest.strip_prefix(':').unwrap_or(rest)).filter(|_| !rest.is_empty()),
            );
        }
        let parts = text.split_once(':').filter(|(_, port)| !port.contains(':'));
        parts.map_or((text, None), |(host, port)| (host, Some(port)))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Name(name) => write!(f, "{name}:{}", self.port),
            Host::Address(address) => SocketAddr::new(*address, self.port).fmt(f),
        }
    }
}

/// An `http` or `https` URL is taken too, since that is what a complaint usually quotes.
impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (authority, usual) = match text.split_once("://") {
            None => (text, None),
            Some((scheme, rest)) => (
                rest.split(['/', '?', '#']).next().unwrap_or(rest),
                [("http", "80"), ("https", "443")].into_iter().find(|known| known.0 == scheme),
            ),
        };
        let (host, port) = Self::split(authority);
        let port = port.or(usual.map(|known| known.1)).ok_or(
            "the port is missing; write example.com:443, 10.0.5.9:5432 or [2001:db8::1]:443",
        )?;
        let port = port.parse().ok().filter(|port| *port != 0);
        Ok(Self {
            port: port.ok_or("the port is not a number from 1 to 65535")?,
            host: host.parse()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_write_a_destination_means_the_same() {
        for (text, plain) in [
            ("API.Example.com.:443", "api.example.com:443"),
            ("https://api.example.com/v1?a=b:c", "api.example.com:443"),
            ("http://[::ffff:10.0.0.1]:8080/", "10.0.0.1:8080"),
        ] {
            assert_eq!(text.parse::<Destination>().unwrap(), plain.parse().unwrap());
        }
    }

    #[test]
    fn a_bad_destination_is_refused_with_its_cause() {
        for (text, cause) in [
            ("example.com", "port is missing"),
            ("2001:db8::1", "port is missing"),
            ("example.com:0", "from 1 to 65535"),
            ("*.example.com:443", "pattern"),
            ("a b:443", "no host name has"),
        ] {
            let error = text.parse::<Destination>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
