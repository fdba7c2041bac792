//! Decides on the name in a ClientHello, for a connection that only a `tls` rule allows.

use std::net::IpAddr;

use culvert_ebpf::{HelloParser, Reason, Verdict};

use super::{Decision, Rules};
use crate::policy::{Action, Query};

impl Decision {
    /// Whether the connection is allowed only if its ClientHello is.
    pub(crate) fn needs_hello(&self) -> bool {
        self.verdict == Verdict::Allow && self.rule.as_ref().is_some_and(|rule| rule.needs_hello())
    }
}

impl Rules {
    /// Whether any rule asks for a ClientHello. Those rules come last.
    pub(crate) fn checks_hellos(&self) -> bool {
        self.effective.rules.last().is_some_and(|rule| rule.needs_hello())
    }

    /// Judges the name in a hello that was sent on the connection `dial`.
    pub(crate) fn judge_name(&self, dial: &Query<'_>, name: Option<&str>) -> Decision {
        let named = self.index.decide(&Query { name, ..*dial });
        if let Some(rule) = named.filter(|rule| rule.action == Action::Deny) {
            return Decision { verdict: Verdict::Deny(Reason::Rule), rule: Some(rule.clone()) };
        }
        match self.index.allows_hello(dial, name) {
            Some(rule) => Decision { verdict: Verdict::Allow, rule: Some(rule.clone()) },
            None if name.is_some() => self.refuse_hello(dial, Reason::OtherServerName),
            None => self.refuse_hello(dial, Reason::NoServerName),
        }
    }

    /// Judges all that the connection `dial` will send before it has an answer.
    pub(crate) fn judge_hello(&self, dial: &Query<'_>, hello: &HelloParser) -> Decision {
        match () {
            () if hello.is_complete() => self.judge_name(dial, hello.name()),
            () if hello.is_malformed() => self.refuse_hello(dial, Reason::NotHello),
            () => self.refuse_hello(dial, Reason::UnfinishedHello),
        }
    }

    /// A refusal that names the rule which asked for the hello.
    pub(crate) fn refuse_hello(&self, dial: &Query<'_>, reason: Reason) -> Decision {
        Decision { verdict: Verdict::Deny(reason), rule: self.index.decide(dial).cloned() }
    }

    /// Whether a `tls` rule may match a dial to this address, whatever its name. The kernel's tables
    /// hold no such rule, so it must not open a tunnel for the address. `None` is a synthetic one.
    pub(crate) fn checks_address(&self, address: Option<IpAddr>) -> bool {
        self.tls_by_address.iter().any(|rule| rule.is_anywhere() || rule.has_address(address))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::decide::{Simulator, Tables, Uids};
    use crate::model::Caller;
    use crate::policy::{self, Protocol};

    const DIAL: Query = Query {
        address: None,
        name: Some("a.example.com"),
        port: 443,
        protocol: Protocol::Tcp,
        uid: Caller::Unmapped,
    };
    const TLS: &str = "{hosts: [a.example.com], protocols: [tls]}";

    fn parse(spec: &str) -> Result<Rules, policy::Error> {
        let text = format!(
            "{{apiVersion: culvert.dev/v1alpha1, kind: ClusterEgressPolicy, metadata: {{name: p}},
              spec: {{selector: {{cgroups: [/a]}}, {spec}}}}}"
        );
        let policies = policy::parse("p.yaml", text.as_bytes())?;
        Ok(Rules::new(&policies.into_iter().map(Arc::new).collect::<Vec<_>>()))
    }

    fn rules(spec: &str) -> Rules {
        parse(spec).unwrap()
    }

    #[test]
    fn plain_tcp_wins_over_tls_in_any_order() {
        let tcp = "{hosts: ['*.example.com']}";
        for (allow, needs_hello) in [
            (TLS.to_owned(), true),
            (format!("{TLS}, {tcp}"), false),
            (format!("{tcp}, {TLS}"), false),
            ("{hosts: [a.example.com], protocols: [tls, tcp]}".into(), false),
            (format!("{{hosts: [a.example.com], ports: [80]}}, {TLS}"), true),
        ] {
            let decision = rules(&format!("allow: [{allow}]")).route(false, &DIAL);
            assert_eq!((decision.verdict, decision.needs_hello()), (Verdict::Allow, needs_hello));
        }
    }

    #[test]
    fn one_rule_must_cover_both_names_and_no_deny_rule_either() {
        let rules = rules(&format!(
            "deny: [{{hosts: [x.b.example.com]}}], allow: [{TLS}, {{hosts: [c.example.com]}},
             {{hosts: [a.example.com, '*.b.example.com'], protocols: [tls]}}]"
        ));
        for (name, verdict) in [
            (Some("a.example.com"), Verdict::Allow),
            (Some("y.b.example.com"), Verdict::Allow),
            (Some("x.b.example.com"), Verdict::Deny(Reason::Rule)),
            (Some("c.example.com"), Verdict::Deny(Reason::OtherServerName)),
            (None, Verdict::Deny(Reason::NoServerName)),
        ] {
            assert_eq!(rules.judge_name(&DIAL, name).verdict, verdict, "{name:?}");
        }
    }

    #[test]
    fn a_rule_without_hosts_takes_any_hello_and_opens_nothing_in_the_kernels_tables() {
        let dial = Query { address: Some([192, 0, 2, 1].into()), name: None, ..DIAL };
        for to in ["cidrs: [192.0.2.0/24]", "ports: [443]"] {
            let rules =
                rules(&format!("proxy: {{redirect: false}}, allow: [{{{to}, protocols: [tls]}}]"));
            for name in [None, Some("a.example.com")] {
                assert_eq!(rules.judge_name(&dial, name).verdict, Verdict::Allow);
            }
            assert!(Tables::new(1, &rules.effective.rules, Uids::Known).unwrap().ports.is_empty());
            assert!(Simulator::assumed(&rules, false, false).by_address(&dial).needs_hello());
            let fenced = Simulator::assumed(&rules, false, true).by_address(&dial);
            assert_eq!(fenced.denial(), Some(Reason::Fence));
        }
    }

    #[test]
    fn a_deny_rule_cannot_have_tls() {
        let error = parse(&format!("deny: [{TLS}]")).err().unwrap().to_string();
        assert!(error.contains("only in an allow rule"), "{error}");
    }
}
