//! What the programs report through the ring buffer.

use bytemuck::{Pod, Zeroable};

use crate::{Caller, Endpoint, Reason, UDP, Verdict};

/// How many events one sandbox may raise in a second.
pub const EVENT_RATE: u64 = 1000;

// The stored values of `Event::verdict`.
const DENY: u8 = 0;
const ALLOW: u8 = 1;
const PROXY: u8 = 2;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Event {
    pub sandbox: u64,
    /// One if the flow was open already, so that a denial cuts it.
    pub is_open: u64,
    pub destination: Endpoint,
    /// For [`Reason::Backstop`], the socket's own address.
    pub source: Endpoint,
    pub caller: Caller,
    pub ruleset: u32,
    pub rule: crate::Match,
    pub protocol: u8,
    verdict: u8,
    reason: u8,
    pub audit: u8,
    /// One if the guard decided. The guard does not know the caller.
    pub guard: u32,
}

impl Event {
    /// Stores a verdict. The programs report only `Allow`, `Proxy` and `Deny`.
    #[inline(always)]
    pub fn set_verdict(&mut self, verdict: Verdict) {
        (self.verdict, self.reason) = match verdict {
            Verdict::Deny(reason) => (DENY, reason as u8),
            Verdict::Proxy => (PROXY, Reason::NoRule as u8),
            _ => (ALLOW, Reason::Rule as u8),
        };
    }

    /// Reads the verdict back. A number that this version does not know is an internal denial.
    pub fn verdict(&self) -> Verdict {
        match (self.verdict, bytemuck::checked::try_cast(self.reason)) {
            (ALLOW, _) => Verdict::Allow,
            (PROXY, _) => Verdict::Proxy,
            (_, Ok(Reason::NoRule)) if self.protocol == UDP => Verdict::Deny(Reason::NotTcp),
            (_, reason) => Verdict::Deny(reason.unwrap_or(Reason::Internal)),
        }
    }
}

/// Asks the agent to abort a TCP socket whose packets cannot arrive, so that its owner gets an error.
/// The addresses are the socket's, which a source route or a NAT rule makes differ from its packets'.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Abort {
    pub sandbox: u64,
    /// The socket's cookie.
    pub socket: u64,
    pub local: Endpoint,
    pub peer: Endpoint,
    /// The index of the device that the socket is bound to, or zero.
    pub interface: u32,
    pub reserved: u32,
}

/// A DNS answer that an audited sandbox received. The agent recognises each record by its size.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct SeenAnswer {
    pub sandbox: u64,
    pub length: u64,
    pub message: [u8; 1232],
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdicts_keep_their_released_numbers() {
        use Reason::*;
        let reasons = [
            Rule, NoRule, Protocol, Quarantine, NotServed, RelayPort, Backstop, Internal, Forged,
            Fence,
        ];
        let denials =
            (0..).zip(reasons).map(|(number, reason)| (Verdict::Deny(reason), (0, number)));
        for (verdict, stored) in denials.chain([(Verdict::Allow, (1, 0)), (Verdict::Proxy, (2, 1))])
        {
            let mut event = Event::zeroed();
            event.set_verdict(verdict);
            assert_eq!(((event.verdict, event.reason), event.verdict()), (stored, verdict));
        }
        let unknown = Event { reason: 99, ..Event::zeroed() };
        assert_eq!(unknown.verdict(), Verdict::Deny(Internal));
    }
}
