//! The tc chain of one direction of an interface: tcx links, or classic filters on older kernels.
//!
//! Everything here acts in the calling thread's network namespace.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use aya::Ebpf;
use aya_obj::generated::bpf_attach_type::{self, BPF_TCX_EGRESS, BPF_TCX_INGRESS};
use bytemuck::{Pod, Zeroable};

use crate::host::netlink::{Body, request};
use crate::kernel::sys::{self, Link};
use crate::kernel::{pins, programs};

const CLSACT: u32 = 0xffff_fff1;
/// The first priority, for every protocol.
const FILTER_INFO: u32 = 1 << 16 | (libc::ETH_P_ALL as u16).to_be() as u32;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_ID: u16 = 11;
const DIRECT_ACTION: u32 = 1;

/// A program for an interface. The numbers are their classic filters' handles.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub(crate) enum Filter {
    Guard = 0xc017_0001,
    DropAll = 0xc017_0002,
    Inbound = 0xc017_0003,
    Tunnel = 0xc017_0004,
    AnswerDns = 0xc017_0053,
    IsolateDns = 0xc017_0054,
    TunnelEgress = 0xc017_0010,
    TunnelIngress = 0xc017_0011,
    GatewayIngress = 0xc017_0020,
    GatewayEgress = 0xc017_0021,
    HoldForwarded = 0xc017_0030,
}

impl Filter {
    pub(crate) const GUARD: [Self; 3] = [Self::Guard, Self::DropAll, Self::Inbound];

    fn name(self) -> &'static str {
        match self {
            Self::DropAll => "drop_all",
            Self::Inbound => "inbound_tc",
            _ => self.stored_name(),
        }
    }

    /// The name of its pin and of its filter, which the stored format fixes.
    fn stored_name(self) -> &'static str {
        match self {
            Self::Guard => "guard",
            Self::DropAll => "stand_in",
            Self::Inbound => "witness",
            Self::Tunnel => "tunnel",
            Self::AnswerDns => "answer_dns",
            Self::IsolateDns => "isolate_dns",
            Self::TunnelEgress => "tunnel_egress",
            Self::TunnelIngress => "tunnel_ingress",
            Self::GatewayIngress => "gateway_ingress",
            Self::GatewayEgress => "gateway_egress",
            Self::HoldForwarded => "hold_forwarded",
        }
    }
}

pub(crate) struct Program {
    pub kind: Filter,
    pub fd: OwnedFd,
    pub id: u32,
}

impl Program {
    pub(crate) fn load(ebpf: &mut Ebpf, kind: Filter) -> Result<Self> {
        programs::load(ebpf, kind.name()).map(|(fd, id)| Self { kind, fd, id })
    }
}

/// Two programs that are verified when a sandbox first needs them, so that other nodes start without
/// that cost.
#[derive(Default)]
pub(super) struct OnDemand(Option<Result<[Program; 2]>>);

impl OnDemand {
    pub(super) fn get(&mut self, ebpf: &mut Ebpf, kinds: [Filter; 2]) -> Result<&[Program; 2]> {
        let programs = self.0.get_or_insert_with(|| {
            let [first, second] = kinds.map(|kind| Program::load(ebpf, kind));
            let both = first.and_then(|first| Ok([first, second?]));
            both.inspect_err(|error| tracing::warn!("{error:#}"))
        });
        programs.as_ref().map_err(|error| anyhow!("{error}"))
    }
}

/// `struct tcmsg`
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Tc {
    family: u32,
    index: u32,
    handle: u32,
    parent: u32,
    info: u32,
}

pub(crate) struct Chain {
    pub index: u32,
    pub ingress: bool,
    /// The start of the path of each tcx link's pin.
    pub pins: PathBuf,
    pub tcx: bool,
}

/// Queries loopback, because every namespace has that interface.
pub(crate) fn has_tcx() -> bool {
    sys::programs_on(1, BPF_TCX_INGRESS).is_ok()
}

/// The egress of a network namespace's loopback.
pub(super) const LOOPBACK: Chain = Chain::classic(1, false);

impl Chain {
    /// Classic filters need no pin, and end with their interface.
    pub(super) const fn classic(index: u32, ingress: bool) -> Self {
        Self { index, ingress, pins: PathBuf::new(), tcx: false }
    }

    /// Returns false if the program was attached already.
    pub(super) fn ensure(&self, program: &Program) -> io::Result<bool> {
        let is_missing = !self.programs()?.contains(&program.id);
        if is_missing {
            self.attach(program)?;
        }
        Ok(is_missing)
    }

    /// The ids of the programs, in the order in which they run.
    pub(crate) fn programs(&self) -> io::Result<Vec<u32>> {
        if self.tcx {
            return sys::programs_on(self.index, self.hook());
        }
        Ok(self.filters()?.into_iter().map(|(_, id)| id).collect())
    }

    /// Replaces an earlier agent's program of the same kind, or else attaches first in the chain.
    pub(crate) fn attach(&self, program: &Program) -> io::Result<()> {
        if self.tcx {
            let pin = self.pin(program.kind);
            if Link::open(&pin)?.is_some_and(|link| link.update(program.fd.as_fd()).is_ok()) {
                return Ok(());
            }
            pins::detach(&pin)?;
            return Link::to_interface(program.fd.as_fd(), self.index, self.hook())?.pin(&pin);
        }
        // An existing `ingress` qdisc has only one chain, so it cannot take an egress filter.
        let qdisc = Tc { index: self.index, handle: 0xffff << 16, parent: CLSACT, ..Tc::zeroed() };
        let qdisc = Body::new(&qdisc).with(libc::TCA_KIND, b"clsact\0");
        match request(libc::RTM_NEWQDISC, libc::NLM_F_CREATE, &qdisc) {
            Err(error) if !self.ingress => return Err(error),
            _ => {}
        }
        let options = Body::default()
            .with(TCA_BPF_FD, &program.fd.as_raw_fd().to_ne_bytes())
            .with(TCA_BPF_NAME, format!("culvert_{}\0", program.kind.stored_name()).as_bytes())
            .with(TCA_BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes());
        let filter = self.filter(program.kind).with(libc::TCA_OPTIONS, &options.0);
        request(libc::RTM_NEWTFILTER, libc::NLM_F_CREATE, &filter).map(drop)
    }

    /// Succeeds if the program is not attached.
    pub(crate) fn remove(&self, kind: Filter) -> io::Result<()> {
        if self.tcx {
            return pins::detach(&self.pin(kind));
        }
        if self.filters()?.iter().any(|(handle, _)| *handle == kind as u32) {
            request(libc::RTM_DELTFILTER, 0, &self.filter(kind))?;
        }
        Ok(())
    }

    fn pin(&self, kind: Filter) -> PathBuf {
        let mut pin = self.pins.clone().into_os_string();
        pin.push(format!("-{}", kind.stored_name()));
        pin.into()
    }

    fn hook(&self) -> bpf_attach_type {
        if self.ingress { BPF_TCX_INGRESS } else { BPF_TCX_EGRESS }
    }

    fn place(&self) -> Tc {
        Tc { index: self.index, parent: CLSACT + if self.ingress { 1 } else { 2 }, ..Tc::zeroed() }
    }

    fn filter(&self, kind: Filter) -> Body {
        let filter = Tc { handle: kind as u32, info: FILTER_INFO, ..self.place() };
        Body::new(&filter).with(libc::TCA_KIND, b"bpf\0")
    }

    /// Each classic filter's handle, and its program's id if it has one.
    fn filters(&self) -> io::Result<Vec<(u32, u32)>> {
        let listed = request(libc::RTM_GETTFILTER, libc::NLM_F_DUMP, &Body::new(&self.place()))?;
        let describe = |filter: &Body| {
            let (tc, attributes) = filter.split::<Tc>()?;
            Some((tc.handle, attributes.get(libc::TCA_OPTIONS)?.number(TCA_BPF_ID).unwrap_or(0)))
        };
        Ok(listed.iter().filter_map(describe).collect())
    }
}
