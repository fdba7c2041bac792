//! Real programs that know nothing of the proxy reach the origin through it, by name.

use anyhow::Result;
use culvert_tests::outside::PAGE;
use culvert_tests::{Container, Lab, Proxy, also_relay_only, apply, wait_until};

use crate::support::{enforce, enforced, musl_client, serve, unprotected};

pub const TLS_SERVER: &str = "
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=origin.test \
        -addext subjectAltName=DNS:origin.test -keyout key.pem -out /shared/origin.pem
    exec socat OPENSSL-LISTEN:443,pf=ip6,fork,verify=0,cert=/shared/origin.pem,key=key.pem \
        TCP:127.0.0.1:80";

const GIT_SERVER: &str = "
    git init -q project
    git -C project -c user.name=lab -c user.email=lab@origin.test commit -qm First --allow-empty
    exec git daemon --export-all --base-path=/tmp";

const SSH_SERVER: &str = "
    ssh-keygen -qt ed25519 -N '' -f host
    ssh-keygen -qt ed25519 -N '' -f /shared/key
    exec /usr/sbin/sshd -De -f /dev/null -h /tmp/host -o PidFile=none -o StrictModes=no \
        -o AuthorizedKeysFile=/shared/key.pub";

pub const POSTGRES_SERVER: &str = r#"
    for bin in /usr/lib/postgresql/*/bin; do PATH="$bin:$PATH"; done
    initdb --no-sync --auth=trust data
    echo 'host all all all trust' > data/pg_hba.conf
    exec postgres -D data -h '*' -k /tmp -c fsync=off"#;

/// Fails unless the strict proxy was asked for exactly these targets, each by the named program.
#[track_caller]
fn assert_proxied(sandbox: &Container, program: &str, targets: &[&str]) {
    let mut requests = sandbox.proxy_requests().unwrap();
    requests.dedup();
    for request in &requests {
        let name = request.executable.as_deref().and_then(|path| path.rsplit('/').next());
        assert!(name.is_some_and(|name| name.starts_with(program)), "{request:?}");
    }
    assert_eq!(requests.iter().map(|request| &request.target).collect::<Vec<_>>(), targets);
}

/// Shows that curl bypasses a proxy until the agent starts, and then cannot.
fn curl_is_forced_through(proxy: Proxy) -> Result<()> {
    let lab = Lab::new()?;
    let _server = serve(&lab, 443, TLS_SERVER)?;
    let sandbox = lab.container("box").proxy(proxy).start()?;
    let trust = ["--cacert", "/shared/origin.pem"];
    let secure = [&["curl", "-sS", "--noproxy", "*", "https://origin.test/"], &trust[..]].concat();
    assert_eq!(sandbox.run(&secure)?.success()?, PAGE);
    assert_eq!(sandbox.curl("http://forbidden.test/")?.success()?, PAGE);
    assert!(!sandbox.log()?.contains("origin.test"));

    let _agent = enforce(&lab, &sandbox, &[])?;
    assert_eq!(sandbox.run(&secure)?.success()?, PAGE);
    wait_until("the proxy's log", || Ok(sandbox.log()?.contains("origin.test:443")))?;
    let arrivals = lab.outside().arrivals();
    sandbox.curl("http://forbidden.test/")?.failure()?;
    assert_eq!(lab.outside().arrivals(), arrivals);
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn curl_is_forced_through_tinyproxy() -> Result<()> {
    curl_is_forced_through(Proxy::Tinyproxy)
}

#[apply(also_relay_only!)]
#[test]
fn curl_is_forced_through_squid() -> Result<()> {
    curl_is_forced_through(Proxy::Squid)
}

#[apply(also_relay_only!)]
#[test]
fn curl_is_forced_through_the_strict_proxy() -> Result<()> {
    curl_is_forced_through(Proxy::strict(&[]))
}

#[test]
fn a_client_that_uses_the_proxy_by_itself_still_can() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let curl = ["curl", "-sSpx", "127.0.0.1:3128", "http://origin.test/"];
    assert_eq!(sandbox.run(&curl)?.success()?, PAGE);
    assert_proxied(&sandbox, "curl", &["origin.test:80"]);
    Ok(())
}

#[test]
fn node_fetches_and_opens_a_websocket() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let script = lab.share("fetch.js", include_str!("programs/fetch.js"))?;
    let mut node = vec!["node", &script];
    if sandbox.run(&["node", "--help"])?.success()?.contains("--experimental-websocket") {
        node.insert(1, "--experimental-websocket");
    }
    let _agent = enforce(&lab, &sandbox, &[])?;
    assert_eq!(sandbox.run(&node)?.success()?, format!("{PAGE}marco"));
    assert_proxied(&sandbox, "node", &["origin.test:80", "origin.test:8080"]);
    Ok(())
}

#[test]
fn python_fetches() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let script = "from urllib.request import urlopen
print(urlopen('http://origin.test/').read().decode(), end='')";
    assert_eq!(sandbox.run(&["python3", "-c", script])?.success()?, PAGE);
    assert_proxied(&sandbox, "python3", &["origin.test:80"]);
    Ok(())
}

#[test]
fn java_fetches_over_a_dual_stack_socket() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let source = lab.share("Fetch.java", include_str!("programs/Fetch.java"))?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let java = ["java", "-XX:TieredStopAtLevel=1", &source, "http://origin.test/"];
    assert_eq!(sandbox.run(&java)?.success()?, PAGE);
    assert_proxied(&sandbox, "java", &["origin.test:80"]);
    Ok(())
}

#[test]
fn a_static_musl_binary_fetches() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let client = musl_client(&lab)?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    assert!(sandbox.run(&[client, "origin.test"])?.success()?.ends_with(PAGE));
    assert_proxied(&sandbox, "fetch", &["origin.test:80"]);
    Ok(())
}

#[test]
fn git_clones() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let _server = serve(&lab, 9418, GIT_SERVER)?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let script = "git clone -q git://origin.test/project && git -C project log --format=%s";
    assert_eq!(sandbox.run(&["sh", "-c", script])?.success()?, "First\n");
    assert_proxied(&sandbox, "git", &["origin.test:9418"]);
    Ok(())
}

#[test]
fn ssh_runs_a_remote_command() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let _server = serve(&lab, 22, SSH_SERVER)?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let ssh = ["ssh", "-i/shared/key", "-oStrictHostKeyChecking=no", "origin.test", "echo marco"];
    assert_eq!(sandbox.run(&ssh)?.success()?, "marco\n");
    assert_proxied(&sandbox, "ssh", &["origin.test:22"]);
    Ok(())
}

#[test]
fn psql_queries() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let server = serve(&lab, 5432, POSTGRES_SERVER)?;
    wait_until("PostgreSQL to start", || Ok(server.log()?.contains("ready to accept")))?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let psql = ["psql", "postgresql://db.test/postgres", "-Atc", "select 6 * 7"];
    assert_eq!(sandbox.run(&psql)?.success()?, "42\n");
    assert_proxied(&sandbox, "psql", &["db.test:5432"]);
    Ok(())
}
