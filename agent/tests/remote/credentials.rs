//! The ways in which a kubeconfig names its user.

use serde_json::json;

use super::*;

/// A JSON Web Token whose only claim is `{"exp":9999999999}`.
const TOKEN: &str = "e30.eyJleHAiOjk5OTk5OTk5OTl9.c2ln";

/// Runs `status` as `user`, against a server that takes only [`TOKEN`].
fn status_as(user: Value) -> Result<Output> {
    let cluster = Simulated::start(1, two_sandboxes)?;
    cluster.objects().token = Some(TOKEN);
    let mut config: Value = serde_json::from_slice(&std::fs::read(cluster.kubeconfig())?)?;
    config["users"][0]["user"] = user;
    std::fs::write(cluster.kubeconfig(), config.to_string())?;
    culvert(&cluster, "status")
}

fn plugin(command: &str, args: &[&str]) -> Value {
    json!({"exec": {
        "apiVersion": "client.authentication.k8s.io/v1", "interactiveMode": "Never",
        "command": command, "args": args,
    }})
}

#[test]
fn a_credential_plugins_token_is_sent_with_every_request() -> Result<()> {
    let credential = json!({"kind": "ExecCredential", "status": {"token": TOKEN}}).to_string();
    assert_has(&status_as(plugin("/bin/echo", &[&credential]))?.success()?, "agents/web-n0000");
    Ok(())
}

#[test]
fn an_oidc_providers_token_is_sent_with_every_request() -> Result<()> {
    let provider = json!({"auth-provider": {"name": "oidc", "config": {"id-token": TOKEN}}});
    assert_has(&status_as(provider)?.success()?, "agents/web-n0000");
    Ok(())
}

#[test]
fn bad_credentials_are_named_as_the_cause() -> Result<()> {
    for (user, cause) in [
        (json!({"token": "wrong"}), "Unauthorized"),
        (plugin("/bin/sh", &["-c", "echo secret; echo log in >&2; exit 1"]), "1: log in\n"),
        (plugin("/absent/login-helper", &[]), "plugin `/absent/login-helper`: No such file"),
    ] {
        let output = status_as(user)?;
        assert!(!output.status.success() && !output.stderr.contains("secret"), "{output:?}");
        assert_has(&output.stderr, cause);
    }
    Ok(())
}
