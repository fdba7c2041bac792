//! Whether a policy could select a Substrate actor that does not exist yet.

use super::Policy;
use super::pattern::glob;
use super::selector::Selector;
use crate::model::Identity;

impl Policy {
    /// Whether it selects any actor whose sandbox id begins with `prefix`. An id begins with its
    /// namespace and a colon, and an actor has no labels, no annotations and no cgroup.
    pub(crate) fn may_select_actor(&self, prefix: &str) -> bool {
        let mut rest: Selector = self.selector.clone();
        let namespaces = std::mem::take(&mut rest.namespaces);
        let ids = std::mem::take(&mut rest.sandbox_ids);
        let is_in = |namespace: &str| {
            self.namespace.as_ref().is_none_or(|own| own == namespace)
                && (namespaces.is_empty() || namespaces.iter().any(|one| glob(one, namespace)))
        };
        let may_match = |pattern: &String| match pattern.split_once('*') {
            Some((start, _)) => start.starts_with(prefix) || prefix.starts_with(start),
            None => pattern.starts_with(prefix) && pattern.contains(':'),
        };
        prefix.split_once(':').is_none_or(|(namespace, _)| is_in(namespace))
            && (ids.is_empty() || ids.iter().any(may_match))
            && rest.matches(&Identity { namespace: "any".into(), ..Identity::default() })
    }
}

#[cfg(test)]
mod tests {
    fn may_select(selector: &str, prefix: &str) -> bool {
        let head = "apiVersion: culvert.dev/v1alpha1\nkind: ClusterEgressPolicy";
        let text = format!("{head}\nmetadata: {{name: p}}\nspec: {{selector: {{{selector}}}}}");
        crate::policy::parse("p.yaml", text.as_bytes()).unwrap()[0].may_select_actor(prefix)
    }

    #[test]
    fn a_policy_covers_the_workers_whose_actors_it_could_select() {
        for (selector, in_pool, anywhere) in [
            ("namespaces: [te*]", true, true),
            ("namespaces: [other]", false, true),
            ("sandboxIds: ['team:coders:92c5']", true, true),
            ("sandboxIds: ['team:coders:9*']", true, true),
            ("sandboxIds: ['*:92c5']", true, true),
            ("sandboxIds: ['team:testers:*']", false, true),
            ("sandboxIds: [a-pod]", false, false),
            ("matchExpressions: [{key: app, operator: DoesNotExist}]", true, true),
            ("namespaces: [team], matchLabels: {app: a}", false, false),
            ("annotations: {owner: '*'}", false, false),
            ("cgroups: ['/*']", false, false),
        ] {
            let found = ["team:coders:", ""].map(|prefix| may_select(selector, prefix));
            assert_eq!(found, [in_pool, anywhere], "{selector}");
        }
    }
}
