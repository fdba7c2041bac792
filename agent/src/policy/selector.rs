//! Which sandboxes a policy applies to.

use std::collections::BTreeMap;

use super::field::{Field, Mapping};
use super::limits::SHORT_ITEMS;
use super::pattern::glob;
use super::{CgroupPattern, Error, value};
use crate::model::Identity;

const FIELDS: &[&str] = &[
    "namespaces",
    "matchLabels",
    "matchExpressions",
    "annotations",
    "sandboxIds",
    "instances",
    "cgroups",
];

/// Every part must match, and an empty part matches anything.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Selector {
    pub namespaces: Vec<String>,
    /// `matchLabels` and `matchExpressions` together.
    pub labels: Vec<Requirement>,
    pub annotations: Vec<(String, String)>,
    pub sandbox_ids: Vec<String>,
    /// Compared exactly with [`Identity::instance`].
    pub instances: Vec<String>,
    pub cgroups: Vec<CgroupPattern>,
}

/// Requires the label to have one of `values`, or to exist if there are none. `negated` inverts
/// that.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Requirement {
    key: String,
    values: Vec<String>,
    negated: bool,
}

impl Selector {
    pub(crate) fn read(field: Field<'_>, namespaced: bool) -> Result<Self, Error> {
        let fields = field.object(FIELDS)?;
        let cluster_only = fields.written("namespaces").or(fields.written("cgroups"));
        if let Some(field) = cluster_only.filter(|_| namespaced) {
            let reason = "an EgressPolicy selects only in its own namespace";
            return Err(field.error(format!("{reason}; use a ClusterEgressPolicy")));
        }
        let mut labels: Vec<Requirement> = pairs(&fields, "matchLabels", label_value)?
            .into_iter()
            .map(|(key, value)| Requirement { key, values: vec![value], negated: false })
            .collect();
        if let Some(expressions) = fields.get("matchExpressions") {
            for expression in expressions.items(SHORT_ITEMS)? {
                labels.push(Requirement::read(expression)?);
            }
        }
        let selector = Self {
            namespaces: fields.narrowing("namespaces", SHORT_ITEMS, namespace)?,
            labels,
            annotations: pairs(&fields, "annotations", |text| Ok(text.to_owned()))?,
            sandbox_ids: fields.narrowing("sandboxIds", SHORT_ITEMS, value::label)?,
            instances: fields.narrowing("instances", SHORT_ITEMS, instance)?,
            cgroups: fields.narrowing("cgroups", SHORT_ITEMS, CgroupPattern::parse)?,
        };
        if !namespaced && selector == Self::default() {
            return Err(field.error(
                "is empty, which would select every pod, the cluster's own included; \
                 if that is meant, write namespaces: [\"*\"]",
            ));
        }
        Ok(selector)
    }

    pub(crate) fn matches(&self, identity: &Identity) -> bool {
        let any = |patterns: &[String], text: &str| {
            patterns.is_empty() || patterns.iter().any(|pattern| glob(pattern, text))
        };
        let is_pod = !identity.namespace.is_empty();
        let placed = match &identity.cgroup {
            _ if self.cgroups.is_empty() => {
                is_pod || identity.is_container() || !self.instances.is_empty()
            }
            Some(path) => self.cgroups.iter().any(|pattern| pattern.matches(path)),
            None => false,
        };
        placed
            && (is_pod || self.namespaces.is_empty())
            && any(&self.namespaces, &identity.namespace)
            && identity.sandbox_ids().any(|id| any(&self.sandbox_ids, id))
            && (self.instances.is_empty() || self.instances.contains(&identity.instance))
            && self.labels.iter().all(|requirement| requirement.holds(&identity.labels))
            && self.annotations.iter().all(|(key, pattern)| {
                identity.annotations.get(key).is_some_and(|value| glob(pattern, value))
            })
    }

    /// Returns false only if it selects nothing that `other` selects in `namespace`.
    pub(super) fn may_overlap(&self, namespace: &str, other: &Self) -> bool {
        let excludes = |own: &Requirement| {
            other.labels.iter().any(|theirs| own.excludes(theirs) || theirs.excludes(own))
        };
        (self.namespaces.is_empty() || self.namespaces.iter().any(|own| glob(own, namespace)))
            && !self.labels.iter().any(excludes)
    }
}

impl Requirement {
    /// Whether this one needs a label with a value for which `other` does not hold.
    fn excludes(&self, other: &Self) -> bool {
        let fails = |value: &String| !other.holds(&[(self.key.clone(), value.clone())].into());
        self.key == other.key
            && !self.negated
            && match self.values.is_empty() {
                true => other.negated && other.values.is_empty(),
                false => self.values.iter().all(fails),
            }
    }

    fn read(field: Field<'_>) -> Result<Self, Error> {
        let fields = field.object(&["key", "operator", "values"])?;
        let operators = [
            ("In", (true, false)),
            ("NotIn", (true, true)),
            ("Exists", (false, false)),
            ("DoesNotExist", (false, true)),
        ];
        let key = fields.require("key")?.parse(key)?;
        let operator = fields.require("operator")?;
        let (takes_values, negated) = operator.parse(|text| value::keyword(text, &operators))?;
        let values = fields.get("values").map(|values| values.list(SHORT_ITEMS, label_value));
        let values = values.transpose()?.unwrap_or_default();
        match (takes_values, values.is_empty()) {
            (true, true) => Err(operator.error("In and NotIn need at least one item in values")),
            (false, false) => Err(operator.error("Exists and DoesNotExist take no values")),
            _ => Ok(Self { key, values, negated }),
        }
    }

    fn holds(&self, labels: &BTreeMap<String, String>) -> bool {
        let listed = |value: &String| self.values.is_empty() || self.values.contains(value);
        labels.get(&self.key).is_some_and(listed) != self.negated
    }
}

fn pairs(
    fields: &Mapping<'_>,
    name: &str,
    parse: fn(&str) -> Result<String, String>,
) -> Result<Vec<(String, String)>, Error> {
    let Some(field) = fields.get(name) else { return Ok(Vec::new()) };
    let mapping = field.mapping()?;
    if mapping.entries().len() > SHORT_ITEMS {
        return Err(field.error(format!("more than {SHORT_ITEMS} items")));
    }
    mapping.entries().map(|(name, value)| Ok((name.parse(key)?, value.parse(parse)?))).collect()
}

// A key or value that no pod can have is refused. It would select nothing, and so silently leave
// sandboxes unprotected.

fn made_of(text: &str, marks: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
}

fn key(text: &str) -> Result<String, String> {
    let valid = !text.is_empty() && made_of(text, "-._/");
    valid.then(|| text.to_owned()).ok_or_else(|| "is not a label's or annotation's key".to_owned())
}

fn label_value(text: &str) -> Result<String, String> {
    let reason = match text.contains('*') {
        true => "is not a label's value; to match any, use matchExpressions with Exists",
        false => "is not a label's value, which has only ASCII letters, digits, '-', '.' and '_'",
    };
    made_of(text, "-._").then(|| text.to_owned()).ok_or_else(|| reason.to_owned())
}

fn instance(text: &str) -> Result<String, String> {
    let reason = "is not a sandbox's instance, as `culvert status --json` shows it";
    let valid = !text.is_empty() && !text.contains(|c: char| c == '*' || c.is_control());
    valid.then(|| text.to_owned()).ok_or_else(|| reason.to_owned())
}

fn namespace(text: &str) -> Result<String, String> {
    let valid = !text.is_empty() && made_of(text, "-*");
    let reason = "is not a namespace's name, or a pattern such as team-*";
    valid.then(|| text.to_ascii_lowercase()).ok_or_else(|| reason.to_owned())
}
