//! The scalars of a policy. Each error is a phrase to put after the quoted text.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use ipnet::{IpNet, Ipv4Net};

use super::error::suggest;
use super::{Action, HostPattern, Mode, PortRange, Protocol, ProxyAddress, limits};
use crate::model::{ContainerUid, Quantity};

/// One of a few words, in any case.
pub(super) fn keyword<T: Copy>(text: &str, words: &[(&str, T)]) -> Result<T, String> {
    let found = words.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<&str> = words.iter().map(|(word, _)| *word).collect();
        format!("is not known here; {}", suggest(text, &words))
    })
}

pub(super) fn mode(text: &str) -> Result<Mode, String> {
    keyword(text, &[("enforce", Mode::Enforce), ("audit", Mode::Audit)])
}

pub(super) fn protocol(action: Action, text: &str) -> Result<Protocol, String> {
    let words = [("tcp", Protocol::Tcp), ("udp", Protocol::Udp), ("tls", Protocol::Tls)];
    match keyword(text, &words)? {
        Protocol::Tls if action == Action::Deny => Err("works only in an allow rule, since a \
            workload could avoid the denial by not speaking TLS; deny tcp, which includes TLS"
            .to_owned()),
        protocol => Ok(protocol),
    }
}

/// Includes the words of YAML 1.1, which kubectl reads.
pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" => Ok(true),
        "false" | "no" | "n" | "off" => Ok(false),
        _ => Err("is neither true nor false".to_owned()),
    }
}

fn number(text: &str, max: u32, wanted: &str) -> Result<u32, String> {
    let digits = text.bytes().all(|byte| byte.is_ascii_digit());
    if digits && text.len() > 1 && text.starts_with('0') {
        return Err("has a leading zero, which some tools read as octal; remove it".to_owned());
    }
    text.parse().ok().filter(|n| digits && *n <= max).ok_or_else(|| format!("is not {wanted}"))
}

pub(super) fn ports(text: &str) -> Result<PortRange, String> {
    const WANTED: &str = "a port from 1 to 65535, or a range such as 8000-8100";
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let port = |text: &str| number(text.trim(), u16::MAX.into(), WANTED).map(|n| n as u16);
    match (port(first)?, port(last)?) {
        (0, 0) => Err(format!("is not {WANTED}")),
        (first, last) if first > last => Err(format!("runs backwards; write {last}-{first}")),
        (first, last) => Ok(PortRange { first, last }),
    }
}

pub(super) fn uid(text: &str) -> Result<ContainerUid, String> {
    number(text, u32::MAX - 1, "a user id from 0 to 4294967294").map(ContainerUid)
}

pub(super) fn bytes(text: &str) -> Result<u64, String> {
    text.parse().map(|Quantity(bytes)| bytes)
}

/// A range or a bare address, with any host bits still set.
pub(super) fn cidr_as_written(text: &str) -> Result<IpNet, String> {
    let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
    let address: IpAddr = address.parse().map_err(|_| {
        let named = !text.contains(':') && text.contains(|c: char| c.is_ascii_alphabetic());
        let hint = if named { "; names go under hosts" } else { "" };
        format!("is not an address or a range such as 10.0.5.0/24{hint}")
    })?;
    let Some(length) = length else { return Ok(address.into()) };
    let max = IpNet::from(address).max_prefix_len();
    let length = number(length, max.into(), &format!("a range: its length must be 0 to {max}"))?;
    IpNet::new(address, length as u8).map_err(|error| error.to_string())
}

pub(super) fn cidr(text: &str) -> Result<IpNet, String> {
    let range = cidr_as_written(text)?.trunc();
    Ok(match (range, range.addr().to_canonical()) {
        // Its `::ffff:` has survived truncation, so the prefix is at least 96 bits long.
        (IpNet::V6(_), IpAddr::V4(v4)) => Ipv4Net::new_assert(v4, range.prefix_len() - 96).into(),
        _ => range,
    })
}

pub(super) fn synthetic_range(text: &str) -> Result<Ipv4Net, String> {
    let IpNet::V4(range) = cidr(text)? else { return Err("must be an IPv4 range".to_owned()) };
    if range.prefix_len() > 30 {
        return Err("is too small; the smallest range is a /30".to_owned());
    }
    for (first, length, name) in [(127, 8, "loopback"), (224, 4, "multicast"), (0, 8, "reserved")] {
        let unusable = Ipv4Net::new_assert(Ipv4Addr::new(first, 0, 0, 0), length);
        if unusable.contains(&range) || range.contains(&unusable) {
            return Err(format!("overlaps the {name} range {unusable}"));
        }
    }
    Ok(range)
}

fn dialable(address: SocketAddr) -> Result<SocketAddr, String> {
    let ip = address.ip().to_canonical();
    if ip.is_unspecified() || ip.is_multicast() || address.port() == 0 {
        return Err("cannot be dialled; give one host's address and a port above 0".to_owned());
    }
    Ok(SocketAddr::new(ip, address.port()))
}

pub(super) fn proxy_address(text: &str) -> Result<ProxyAddress, String> {
    if let Ok(address) = text.parse() {
        return dialable(address).map(ProxyAddress::Socket);
    }
    let wanted = "is not an address and port, such as 127.0.0.1:3128, [::1]:3128 or \
                  proxy.example.com:3128";
    let (host, port) = text.rsplit_once(':').ok_or(wanted)?;
    let port = number(port, u16::MAX.into(), "a port").map_err(|_| wanted)? as u16;
    let HostPattern(name) = HostPattern::parse(host).map_err(|_| wanted)?;
    let on_loopback = dialable((Ipv4Addr::LOCALHOST, port).into())?;
    match name.as_str() {
        _ if name.contains('*') => Err(wanted.into()),
        "localhost" => Ok(ProxyAddress::Socket(on_loopback)),
        _ => Ok(ProxyAddress::Name(name, port)),
    }
}

/// The name of a file in `--credentials-dir`. The hidden ones are a Secret volume's own.
pub(super) fn credentials(text: &str) -> Result<String, String> {
    let wanted = "must be the name of a file in --credentials-dir, with no / and no leading dot";
    name(text).ok().filter(|name| !name.starts_with('.')).ok_or_else(|| wanted.into())
}

pub(super) fn upstream(text: &str) -> Result<SocketAddr, String> {
    let address = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    dialable(address.map_err(|_| "is not an address, such as 10.96.0.10 or 10.96.0.10:53")?)
}

pub(super) fn executable(text: &str) -> Result<PathBuf, String> {
    use limits::{EXECUTABLE_COMPONENT_BYTES as BYTES, EXECUTABLE_COMPONENTS as COMPONENTS};
    let parts: Vec<&str> = text.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    if !text.starts_with('/') || text.ends_with('/') || parts.is_empty() || parts.contains(&"..") {
        Err("must be the absolute path of a file, without ..".to_owned())
    } else if text.contains(|c: char| c.is_control() || c == '*') {
        Err("must be an exact path, without * or control characters".to_owned())
    } else if parts.len() > COMPONENTS {
        Err(format!("has more than {COMPONENTS} components"))
    } else if parts.iter().any(|part| part.len() > BYTES) {
        Err(format!("has a component longer than {BYTES} bytes"))
    } else {
        Ok(format!("/{}", parts.join("/")).into())
    }
}

/// The name of a policy, a namespace or a container.
pub(super) fn name(text: &str) -> Result<String, String> {
    let plain = text.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_'));
    if !plain || !(1..=253).contains(&text.len()) {
        return Err("is not a name of 1 to 253 ASCII letters, digits, '-', '.' and '_'".to_owned());
    }
    Ok(text.to_owned())
}

pub(super) fn container(text: &str) -> Result<String, String> {
    if text == "*" { Ok(text.to_owned()) } else { name(text) }
}

/// Free text that events and tables show, such as a rule's name.
pub(super) fn label(text: &str) -> Result<String, String> {
    if text.contains(char::is_control) || !(1..=253).contains(&text.chars().count()) {
        return Err("must be 1 to 253 printable characters".to_owned());
    }
    Ok(text.to_owned())
}
