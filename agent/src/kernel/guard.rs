//! The guard's posts: the interfaces that it stands on, and the sandbox behind each.
//!
//! A post is in the map before its programs are attached, and until they are detached. So the map
//! lists all that an earlier agent may have left, classic filters too, which have no pin.

use std::collections::{BTreeMap, HashSet};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use culvert_ebpf::{Config, InterfaceKey, MAX_INTERFACES, MAX_TRACKED, TrackKey, flag};

use super::Pins;
use super::sys::Map;
use super::tc::{self, Line, Part, Program};
use crate::host::netns::Netns;
use crate::model::CgroupId;

/// Makes a kernel with tcx use classic tc, so that both can be tested on one.
const FORCE_CLASSIC: &str = "CULVERT_CLASSIC_TC";

pub struct Guards {
    programs: Vec<Program>,
    pins: Pins,
    tcx: bool,
    map: Map<InterfaceKey, Config>,
    sightings: [Map<TrackKey, u64>; 2],
    posts: BTreeMap<InterfaceKey, Standing>,
    /// The scopes of released sandboxes, whose sightings are still to be swept.
    ended: HashSet<u64>,
}

#[derive(Default)]
struct Standing {
    /// Sandboxes that share a network namespace share its posts.
    claims: BTreeMap<CgroupId, Config>,
    /// This agent has attached its programs.
    attached: bool,
}

impl Guards {
    pub(super) fn load(ebpf: &mut Ebpf, pins: Pins) -> Result<Self> {
        let programs = Part::GUARD.map(|part| Program::load(ebpf, part));
        Ok(Self {
            programs: programs.into_iter().collect::<Result<_>>()?,
            tcx: tc::has_tcx() && std::env::var_os(FORCE_CLASSIC).is_none(),
            map: Map::open(&pins.map("POSTS"))?,
            sightings: [Map::open(&pins.map("CALLERS"))?, Map::open(&pins.map("SIGHTINGS"))?],
            pins,
            posts: BTreeMap::new(),
            ended: HashSet::new(),
        })
    }

    /// Takes over the posts of earlier agents, as they are.
    pub fn inherit(&mut self) -> io::Result<()> {
        for post in self.map.keys(MAX_INTERFACES)? {
            if let Some(config) = self.map.get(&post)? {
                self.posts.entry(post).or_default().claims.insert(CgroupId(config.sandbox), config);
            }
        }
        Ok(())
    }

    /// How programs are attached on this kernel.
    pub fn hook(&self) -> &'static str {
        if self.tcx { "tcx" } else { "tc" }
    }

    /// Every post, with the configuration of each sandbox behind it.
    pub fn all(&self) -> impl Iterator<Item = (InterfaceKey, &Config)> {
        self.posts.iter().flat_map(|(post, one)| one.claims.values().map(|config| (*post, config)))
    }

    pub fn of(&self, sandbox: CgroupId) -> Vec<InterfaceKey> {
        self.all().filter(|(_, config)| config.sandbox == sandbox.0).map(|(post, _)| post).collect()
    }

    /// Guards an interface of `netns` for the sandbox that `config` describes. With `check`, trusts
    /// nothing that it did before, and says whether it found something to repair.
    pub fn stand(
        &mut self,
        netns: &Netns,
        post: InterfaceKey,
        config: &Config,
        check: bool,
    ) -> Result<bool> {
        let standing = self.posts.entry(post).or_default();
        let was_attached = standing.attached;
        let before = standing.claims.insert(CgroupId(config.sandbox), *config);
        if check || !was_attached || before.as_ref() != Some(config) {
            self.write(post).context("cannot write the guard's map")?;
        }
        if was_attached && !check {
            return Ok(false);
        }
        let attached = netns.enter(|| Ok(self.attach(post, config)))?;
        self.posts.entry(post).or_default().attached = attached.is_ok();
        Ok(attached? && was_attached)
    }

    /// Gives a sandbox's posts its new configuration.
    pub fn configure(&mut self, config: &Config) -> io::Result<()> {
        let sandbox = CgroupId(config.sandbox);
        self.of(sandbox).into_iter().try_for_each(|post| {
            let before = self.posts.entry(post).or_default().claims.insert(sandbox, *config);
            if before.as_ref() == Some(config) { Ok(()) } else { self.write(post) }
        })
    }

    fn write(&mut self, post: InterfaceKey) -> io::Result<()> {
        let standing = self.posts.entry(post).or_default();
        let Some(mut config) = standing.claims.values().next().copied() else { return Ok(()) };
        config.flags |=
            standing.claims.values().fold(0, |all, one| all | one.flags) & flag::REWRITES_PACKETS;
        self.map.insert(&post, &config).inspect_err(|_| standing.attached = false)
    }

    fn attach(&self, post: InterfaceKey, config: &Config) -> Result<bool> {
        let [guard, stand_in, witness] = &self.programs[..] else { unreachable!("one a part") };
        // On the sandbox's own interface, its frames are the ones that go out.
        let inside = post.netns == config.netns;
        let [from, to] = [!inside, inside].map(|ingress| line(&self.pins, post, ingress, self.tcx));
        let is_first = |line: &Line| io::Result::Ok(line.programs()?.first() == Some(&guard.id));
        let mut changed = !is_first(&from)?;
        if changed {
            from.put(guard)?;
            if !is_first(&from)? {
                from.put(stand_in)?;
                from.remove(Part::Guard)?;
                from.put(guard)?;
            }
            ensure!(is_first(&from)?, "another program stays ahead of it");
        }
        from.remove(Part::StandIn)?;
        // A sandbox that can change its own interface could show the witness anything.
        if inside && config.has(flag::REWRITES_PACKETS) {
            to.remove(Part::Witness)?;
        } else if !to.programs()?.contains(&witness.id) {
            to.put(witness).context("cannot watch for inbound connections")?;
            changed = true;
        }
        Ok(changed)
    }

    /// Gives up a sandbox's claim to a post. `gone`: the interface is, and its programs with it.
    pub fn leave(&mut self, post: InterfaceKey, sandbox: CgroupId, gone: bool) -> io::Result<()> {
        let Some(standing) = self.posts.get_mut(&post) else { return Ok(()) };
        if standing.claims.keys().any(|other| *other != sandbox) {
            standing.claims.remove(&sandbox);
            return self.write(post);
        }
        detach(&self.pins, post, !gone && !self.tcx)?;
        self.map.remove(&post)?;
        let claims = self.posts.remove(&post).unwrap_or_default().claims;
        self.ended.extend(claims.values().map(|config| config.netns));
        Ok(())
    }

    pub fn release(&mut self, sandbox: CgroupId) -> io::Result<()> {
        self.of(sandbox).into_iter().try_for_each(|post| self.leave(post, sandbox, false))
    }

    /// Forgets who was seen at the posts that have ended.
    pub fn sweep(&mut self) -> io::Result<()> {
        let mut ended = std::mem::take(&mut self.ended);
        ended.retain(|scope| self.all().all(|(_, config)| config.netns != *scope));
        for map in self.sightings.iter().filter(|_| !ended.is_empty()) {
            let keys = map.keys(2 * MAX_TRACKED)?;
            keys.iter()
                .filter(|key| ended.contains(&key.scope))
                .try_for_each(|key| map.remove(key))?;
        }
        Ok(())
    }
}

fn line(pins: &Pins, post: InterfaceKey, ingress: bool, tcx: bool) -> Line {
    let pins = pins.posts().join(format!("{}-{}", post.netns, post.index));
    Line { index: post.index as u32, ingress, pins, tcx }
}

/// `classic`: look for filters as well as for links.
fn detach(pins: &Pins, post: InterfaceKey, classic: bool) -> io::Result<()> {
    let clear = |line: Line| Part::GUARD.into_iter().try_for_each(|part| line.remove(part));
    clear(line(pins, post, true, true))?;
    let Some(netns) = classic.then(|| Netns::find(post.netns)).flatten() else { return Ok(()) };
    netns
        .enter(|| [true, false].into_iter().try_for_each(|way| clear(line(pins, post, way, false))))
}

/// Takes the guard off every interface, with no program loaded.
pub(super) fn remove_all(pins: &Pins) -> io::Result<()> {
    if !fs::exists(pins.map("POSTS"))? {
        return Ok(());
    }
    let map: Map<InterfaceKey, Config> = Map::open(&pins.map("POSTS")).map_err(io::Error::other)?;
    map.keys(MAX_INTERFACES)?.into_iter().try_for_each(|post| detach(pins, post, true))
}
