//! Whether a sandbox needs the node-side guard, and on which interfaces it must stand.

use anyhow::{Context as _, Result};
use culvert_ebpf::{Config, InterfaceKey, flag};

use super::Context;
use super::held::Depth;
use super::profile::Profile;
use crate::host::interfaces::{self, Anchored, Interface};
use crate::host::netns::Netns;
use crate::model::CgroupId;
use crate::model::capability::mask;
use crate::model::status::GuardStatus;

/// How many of a sandbox's own interfaces are guarded. It may have made any number.
const MAX_INSIDE: usize = 8;

/// Why a sandbox needs the guard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Need {
    pub reason: String,
    /// [`flag::FENCED`] and [`flag::REWRITES_PACKETS`], where they apply.
    pub flags: u32,
}

impl Need {
    /// `earlier`: the flags with which this same network namespace was guarded before. A packet
    /// socket or a NAT rule outlasts the capability that made it.
    pub fn of(profile: &Profile, earlier: Option<u32>) -> Option<Self> {
        if profile.is_fenced() {
            let reason = format!("it runs under {}", profile.runtime);
            return Some(Self { reason, flags: flag::FENCED });
        }
        let rewriting = mask(["NET_ADMIN", "SYS_ADMIN"]);
        let reason = profile.holders(rewriting | mask(["NET_RAW"]), true).or_else(|| match () {
            () if !profile.is_native() => {
                Some(format!("the runtime {} is not known", profile.runtime))
            }
            () if profile.is_obscured => Some("its capabilities cannot be told".into()),
            () => earlier.map(|_| "it has been able to forge packets".into()),
        })?;
        let rewrites = profile.holders(rewriting, true).is_some() || profile.is_obscured;
        let flags = if rewrites { u32::MAX } else { earlier.unwrap_or(0) } & flag::REWRITES_PACKETS;
        Some(Self { reason, flags })
    }
}

/// One sandbox's guard.
#[derive(Default)]
pub struct Guard {
    pub need: Option<Need>,
    /// The cookie of the network namespace whose ways out were all found and guarded.
    pub covers: Option<u64>,
    /// The ways out that it covers only in part, or not at all.
    pub gaps: Vec<String>,
    pub status: Option<GuardStatus>,
}

impl Guard {
    /// Whether the sandbox needs a guard that does not stand yet.
    pub fn is_awaited(&self) -> bool {
        self.need.is_some() && self.covers.is_none()
    }

    /// Brings the posts in line with the sandbox's interfaces and with `config`.
    pub fn stand(
        &mut self,
        cx: &mut Context,
        netns: Option<&Netns>,
        config: &Config,
        depth: Depth,
    ) -> Result<()> {
        let Some(need) = &self.need else { return Ok(()) };
        if depth == Depth::Rules && self.covers == Some(config.netns) {
            return cx.datapath.guards.configure(config).context("cannot write the guard's map");
        }
        let (node, sandbox) = (Netns::home()?, CgroupId(config.sandbox));
        let home = node.cookie()?;
        self.covers = None;
        // A post stays when the sandbox moves its end of the veth out of sight.
        let mut posts = cx.datapath.guards.of(sandbox);
        let listed = netns.map(interfaces::list).transpose();
        let listed = listed.context("cannot list its interfaces");
        let own = listed.as_ref().ok().and_then(Option::as_deref).unwrap_or_default();
        let rewrites = config.has(flag::REWRITES_PACKETS);
        let (ends, others) = ways_out(own, rewrites || config.has(flag::FENCED));
        let post = |netns, index: u32| InterfaceKey { netns, index: index.into() };
        posts.extend(ends.into_iter().map(|index| post(home, index)));
        let inside = others.iter().filter(|one| one.is_ethernet).take(MAX_INSIDE);
        posts.extend(inside.map(|one| post(config.netns, one.index)));
        posts.sort();
        posts.dedup();
        self.gaps = others.iter().take(MAX_INSIDE).map(|one| uncovered(one)).collect();

        let (mut names, mut failure) = (Vec::new(), None);
        for post in posts {
            let place = netns.filter(|_| post.netns == config.netns);
            let place = place.or((post.netns == home).then_some(&node));
            match keep(cx, place, post, config, depth == Depth::Audit) {
                Ok(name) => names.extend(name),
                Err(error) => failure = Some(error),
            }
        }
        let (hook, reason) = (cx.datapath.guards.hook().into(), need.reason.clone());
        self.status =
            (!names.is_empty()).then_some(GuardStatus { hook, interfaces: names, reason });
        failure.map_or(Ok(()), Err)?;
        self.covers = listed?.map(|_| config.netns);
        Ok(())
    }
}

/// Guards an interface for as long as it exists, and returns its name. `netns`: the namespace that
/// it is in, unless the sandbox has left that.
pub fn keep(
    cx: &mut Context,
    netns: Option<&Netns>,
    post: InterfaceKey,
    config: &Config,
    check: bool,
) -> Result<Option<String>> {
    let guards = &mut cx.datapath.guards;
    let name = || netns.map_or(Ok(None), |netns| interfaces::name_of(netns, post.index as u32));
    if let Some((netns, found)) = netns.zip(name()?) {
        match guards.stand(netns, post, config, check) {
            Ok(repaired) => {
                if repaired {
                    tracing::warn!(interface = found, "repaired the guard");
                    cx.node.metrics.repairs.inc();
                }
                return Ok(Some(found));
            }
            Err(error) if name()?.is_some() => {
                return Err(error.context(format!("cannot guard the interface {found}")));
            }
            Err(_) => {}
        }
    }
    guards.leave(post, CgroupId(config.sandbox), netns.is_some())?;
    Ok(None)
}

/// The node's ends of a sandbox's veths, and its other interfaces that lead out. `builds`: it makes
/// interfaces of its own, as for a nested namespace or a virtual machine.
fn ways_out(interfaces: &[Interface], builds: bool) -> (Vec<u32>, Vec<&Interface>) {
    let end = |one: &Interface| match one.anchored {
        Anchored::Node(index) if one.kind == "veth" => Some(index),
        _ => None,
    };
    let ends: Vec<u32> = interfaces.iter().filter_map(end).collect();
    let is_its_own = builds && !ends.is_empty();
    let leads_out = |one: &&Interface| match (one.anchored, one.kind.as_str()) {
        (Anchored::Node(_), kind) => kind != "veth",
        (Anchored::Elsewhere, "veth") | (Anchored::Here, "tun") => !is_its_own,
        (Anchored::Elsewhere, _) => true,
        (Anchored::Here, kind) => kind.is_empty(),
    };
    (ends, interfaces.iter().filter(leads_out).collect())
}

fn uncovered(interface: &Interface) -> String {
    let Interface { name, kind, .. } = interface;
    let kind = if kind.is_empty() { "hardware" } else { kind };
    format!("the guard cannot cover its interface {name} ({kind}), which is not a veth to the node")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Workload;

    fn interface(kind: &str, anchored: Anchored) -> Interface {
        Interface { index: 2, name: kind.into(), kind: kind.into(), is_ethernet: true, anchored }
    }

    fn uncovered_kinds(interfaces: &[Interface], builds: bool) -> Vec<&str> {
        ways_out(interfaces, builds).1.into_iter().map(|one| one.kind.as_str()).collect()
    }

    #[test]
    fn only_a_veth_to_the_node_is_covered() {
        let all = [
            interface("veth", Anchored::Node(7)),
            interface("macvlan", Anchored::Node(3)),
            interface("", Anchored::Here),
            interface("sit", Anchored::Here),
        ];
        assert_eq!(ways_out(&all, true).0, [7]);
        assert_eq!(uncovered_kinds(&all, true), ["macvlan", ""]);
    }

    #[test]
    fn a_tap_or_a_nested_veth_leads_out_unless_the_sandbox_could_have_made_it() {
        let all = [
            interface("tun", Anchored::Here),
            interface("veth", Anchored::Elsewhere),
            interface("veth", Anchored::Node(7)),
        ];
        assert!(uncovered_kinds(&all, true).is_empty());
        assert_eq!(uncovered_kinds(&all, false), ["tun", "veth"]);
        assert_eq!(uncovered_kinds(&all[..2], true), ["tun", "veth"]);
    }

    #[test]
    fn a_runtime_that_is_not_known_is_guarded() {
        let flags = |runtime: &str| {
            let workload = Workload { runtime: runtime.into(), ..Workload::default() };
            Need::of(&Profile::declared(&workload), None).map(|need| need.flags)
        };
        assert_eq!([flags(""), flags("crun"), flags("untrusted")], [None, None, Some(0)]);
        assert_eq!([flags("runsc"), flags("kata-clh")], [Some(flag::FENCED); 2]);
    }
}
