//! The schemas and the parser describe one language.

use std::collections::BTreeSet;

use crate::reading::full_json;
use culvert::policy::{self, schema};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use serde_json::{Value, json};

pub fn validator() -> impl Fn(&Value) -> bool {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    compiler.add_resource("urn:culvert", schema::json_schema()).unwrap();
    let root = compiler.compile("urn:culvert", &mut schemas).unwrap();
    move |document| schemas.validate(document, root).is_ok()
}

/// The JSON pointer of each value under `at`, itself included.
fn pointers(document: &Value, at: &str) -> Vec<String> {
    let keys: Vec<String> = match document.pointer(at).unwrap() {
        Value::Object(map) => map.keys().map(|key| key.replace('/', "~1")).collect(),
        Value::Array(list) => (0..list.len()).map(|index| index.to_string()).collect(),
        _ => Vec::new(),
    };
    let below = keys.iter().flat_map(|key| pointers(document, &format!("{at}/{key}")));
    below.chain([at.to_owned()]).collect()
}

/// Each object that a schema describes by its fields.
fn objects(schema: &Value) -> Vec<&Value> {
    let all = pointers(schema, "").into_iter().filter_map(|at| schema.pointer(&at));
    all.filter(|node| node["type"] == "object" && node["properties"].is_object()).collect()
}

#[test]
fn the_schema_lists_exactly_the_fields_that_the_parser_knows() {
    let mut known = BTreeSet::new();
    for at in pointers(&full_json(), "/spec") {
        let mut document = full_json();
        let Some(object) = document.pointer_mut(&at).unwrap().as_object_mut() else { continue };
        object.insert("qqqqqq".into(), "x".into());
        if let Err(error) = policy::from_json(&document) {
            let list = error.message.split_once("expected one of ").unwrap().1;
            known.insert(BTreeSet::from_iter(list.split(", ").map(String::from)));
        }
    }
    let schema = schema::json_schema();
    let fields = |node: &Value| node["properties"].as_object().unwrap().keys().cloned().collect();
    assert_eq!(known, objects(&schema["properties"]["spec"]).into_iter().map(fields).collect());
}

#[test]
fn the_schema_and_the_parser_agree_on_each_change_of_shape() {
    let valid = validator();
    assert!(valid(&full_json()));
    for at in pointers(&full_json(), "/spec") {
        let (parent, key) = at.rsplit_once('/').unwrap();
        for change in
            [Some(json!([])), Some(json!({})), Some(json!([[1]])), Some(json!({"x": [1]})), None]
        {
            let mut document = full_json();
            match (&change, document.pointer_mut(parent).unwrap()) {
                (None, Value::Object(map)) => drop(map.remove(key)),
                (None, _) => continue,
                (Some(value), _) => *document.pointer_mut(&at).unwrap() = value.clone(),
            }
            // Whether `values` is needed depends on the operator, and `hosts` on `publicOnly`. Only
            // the parser checks those.
            let agree = valid(&document) == policy::from_json(&document).is_ok();
            assert!(
                agree || key == "values" || (key, &change) == ("hosts", &None),
                "{at} as {change:?}"
            );
        }
    }
}

#[test]
fn the_schema_and_the_parser_agree_on_values() {
    let valid = validator();
    let fields = "allow/0/cidrs/0 allow/0/hosts/0 allow/0/ports/0 allow/0/protocols/0 mode \
                  proxy/address proxy/executable dns/syntheticRange selector/cgroups/0";
    let values = json!([
        "",
        "10.0.0.0/8",
        "10.0.0.0/31",
        "2001:db8::1",
        "10.0.0.1:80",
        "[::1]:80",
        "A.test.",
        "**.a.test",
        "a*.test",
        "a b",
        "0443",
        "80-90",
        "0",
        "UDP",
        "enforce",
        "/",
        "/a/b"
    ]);
    for (field, value) in
        fields.split(' ').flat_map(|f| values.as_array().unwrap().iter().map(move |v| (f, v)))
    {
        let mut document = full_json();
        *document.pointer_mut(&format!("/spec/{field}")).unwrap() = value.clone();
        // A name made of digits fits the schema's pattern, and the parser takes it for an address.
        let digits = field.contains("hosts") && (value == "0" || value == "0443");
        assert_eq!(
            valid(&document),
            policy::from_json(&document).is_ok() || digits,
            "{field}: {value}"
        );
    }
}

#[test]
fn both_refuse_cluster_fields_in_a_namespaced_policy() {
    let (valid, mut document) = (validator(), full_json());
    document["kind"] = "EgressPolicy".into();
    document["metadata"]["namespace"] = "team".into();
    assert!(!valid(&document) && policy::from_json(&document).is_err());
    document["spec"]["selector"] = json!({});
    assert!(!valid(&document) && policy::from_json(&document).is_err());
    document["spec"]["proxy"] = json!({"identify": true});
    assert!(!valid(&document) && policy::from_json(&document).is_err());
    document["spec"].as_object_mut().unwrap().remove("ceiling");
    assert!(valid(&document) && policy::from_json(&document).is_ok());
}

#[test]
fn the_crds_describe_each_field_and_keep_unknown_ones_for_the_agent_to_refuse() {
    let yaml = schema::crds_yaml().unwrap();
    let printed: Vec<CustomResourceDefinition> = serde_saphyr::from_multiple(&yaml).unwrap();
    let scopes = Vec::from_iter(printed.iter().map(|crd| crd.spec.scope.as_str()));
    assert_eq!(scopes, ["Cluster", "Namespaced"]);
    for mut crd in schema::crds() {
        let root = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        // Only agents write the status, so it may be pruned.
        root["properties"].as_object_mut().unwrap().remove("status");
        assert_eq!(objects(root).len(), 9);
        for object in objects(root) {
            assert_eq!(object["x-kubernetes-preserve-unknown-fields"], true);
            assert!(object.get("additionalProperties").is_none());
        }
        for object in objects(&root["properties"]["spec"]) {
            let mut fields = object["properties"].as_object().unwrap().values();
            let is_typed = |field: &Value| {
                field["type"].is_string() || field["x-kubernetes-int-or-string"] == true
            };
            assert!(fields.all(|field| field["description"].is_string() && is_typed(field)));
        }
    }
}
