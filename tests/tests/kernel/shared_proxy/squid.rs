//! The policy and the squid configuration that the project ships work together.

use anyhow::Result;
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::PAGE;
use culvert_tests::outside::dns::Published;
use culvert_tests::{Lab, Proxy, run, wait_until};
use serde_json::json;

use super::{PASSWORD, start_agent, write_secret};

const POLICY: &str = include_str!("../../../../policies/shared-squid.yaml");
const SQUID: &str = include_str!("../../../../policies/shared-squid.conf");

#[test]
fn squid_authenticates_culvert_and_gives_each_sandbox_its_own_destinations() -> Result<()> {
    const URL: &str = "http://deb.mirror.example.com/";
    let lab = Lab::new()?;
    let (user, password) = PASSWORD.split_once(':').unwrap_or_default();
    let hash = run(lab.on_node("openssl")?.args(["passwd", "-apr1", password]))?.success()?;
    lab.share("passwords", format!("{user}:{hash}"))?;
    lab.share("hosts", format!("{} deb.mirror.example.com\n", ORIGIN.v4))?;
    let mounts = [("passwords", "/etc/squid/passwords"), ("hosts", "/etc/hosts")].map(|(from, to)| {
        json!({"type": "bind", "source": lab.shared().join(from), "destination": to, "options": ["bind"]})
    });
    let squid = lab.container("squid").outside();
    let squid = squid.first_process(&["squid", "-Nf", &lab.share("squid.conf", SQUID)?]);
    let squid = squid
        .edit_spec(|spec| {
            spec["mounts"]
                .as_array_mut()
                .into_iter()
                .for_each(move |all| all.extend(mounts.clone()))
        })
        .start()?;
    wait_until("squid", || squid.network().listens_on(Proxy::PORT))?;

    let address = Published::Addresses(vec![OTHER.v4.into()], 30);
    lab.outside().publish("proxy.egress.svc.cluster.local", address);

    // The lab has cgroups where a cluster has namespaces.
    let policy = POLICY.replace("namespaces: [agents]", r#"cgroups: ["/*-1"]"#);
    let (build, other) = (lab.container("build-1").start()?, lab.container("other-1").start()?);
    let mut agent = start_agent(&lab, &policy)?;
    agent.wait_for_state(&build, "enforced")?;
    agent.wait_for_state(&other, "enforced")?;
    assert_eq!(build.curl(URL)?.success()?, PAGE);
    assert!(other.curl(URL)?.success().is_err());
    agent.wait_for_event(&json!({"unmapped": {"proxy_status": 403}}))?;
    assert_eq!(agent.kernel_tunnels()?, 2.0);

    write_secret(&lab, Some("culvert:wrong"))?;
    wait_until("a refusal", || Ok(build.curl(URL)?.success().is_err()))?;
    let event = agent.wait_for_event(&json!({"unmapped": {"proxy_status": 407}}))?;
    assert!(event["status_detail"].to_string().contains("proxy.credentials"), "{event}");
    write_secret(&lab, Some(PASSWORD))?;
    wait_until("the right password", || Ok(build.curl(URL)?.success().is_ok()))?;

    let mut probe = build.probe()?;
    let to = (probe.resolve("deb.mirror.example.com")?, 80).into();
    agent.kill()?;
    assert!(probe.tcp(to)?.send("GET / HTTP/1.0\r\n\r\n")?.text()?.contains(" 200 "));
    Ok(())
}
