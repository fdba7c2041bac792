//! Policy files, from the lines of their `spec`.

/// Exempts a sandbox's first process, the proxy on 127.0.0.1:3128.
pub const PROXY: &str = r#"proxy: {address: "127.0.0.1:3128", container: "*"}"#;

/// A policy named `lab` that selects every container.
pub fn with(spec: &[&str]) -> String {
    named("lab", "/*", spec)
}

/// A policy that selects the cgroups matching `pattern`.
pub fn named(name: &str, pattern: &str, spec: &[&str]) -> String {
    let head = format!(
        r#"apiVersion: culvert.dev/v1alpha1
kind: ClusterEgressPolicy
metadata: {{name: {name}}}
spec:
  selector: {{cgroups: ["{pattern}"]}}
"#
    );
    let lines = spec.iter().flat_map(|entry| entry.lines()).map(crate::shared_proxy::adapt);
    lines.fold(head, |file, line| file + "  " + &line + "\n")
}
