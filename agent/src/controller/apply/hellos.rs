//! Chooses whether the kernel or the relay checks a sandbox's ClientHellos.

use std::sync::atomic::Ordering::Relaxed;

use culvert_ebpf::flag;

use super::{Attached, Context};
use crate::controller::plan::NO_SOCKETS;
use crate::decide::Rules;
use crate::host::sockets;
use crate::model::status::TunnelStatus;

impl Attached {
    /// `None` unless the sandbox has a `tls` rule, and a relay. The kernel's program is loaded here.
    pub(super) fn choose_hello_check(
        &self,
        cx: &mut Context,
        rules: &Rules,
    ) -> Option<TunnelStatus> {
        let status = |reason: Option<&str>| {
            let by = if reason.is_none() { "kernel" } else { "relay" }.into();
            Some(TunnelStatus { by, reason: reason.map(Into::into), confirm: None })
        };
        if !rules.checks_hellos() {
            return None;
        }
        if self.plan.profile.is_fenced() {
            return self.plan.gateway.and(status(Some(NO_SOCKETS)));
        }
        let serving = self.serving.as_ref()?;
        let reason = match () {
            () if cx.node.limits.relay_only => Some("the agent runs with --relay-only"),
            () if self.plan.on_node_network => Some("it shares the node's network"),
            () if self.plan.flags & flag::REWRITES_PACKETS != 0 => {
                Some("it can rewrite its own packets")
            }
            () if self.sandbox.has_unreadable_hello.load(Relaxed) => {
                Some("it has sent a ClientHello that the kernel could not read")
            }
            () if self.checks_in_kernel() => None,
            () if sockets::check_abort(&serving.service.netns).is_err() => {
                Some("the kernel cannot abort sockets")
            }
            () if !cx.datapath.load_hello_check() => {
                Some("the kernel refused the program `check_hello`")
            }
            () => None,
        };
        status(reason)
    }

    pub(super) fn checks_in_kernel(&self) -> bool {
        self.hellos.as_ref().is_some_and(|status| status.reason.is_none())
    }
}
