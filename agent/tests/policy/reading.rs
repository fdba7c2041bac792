//! Valid policies, however they are saved.

use std::fs;
use std::sync::Arc;

use crate::{assert_says, document, effective, one};
use culvert::model::{ContainerUid, capability};
use culvert::policy::{self, Effective, Mode, Protocol};
use serde_json::{Value, json};

pub const FULL: &str = include_str!("full.yaml");

pub fn full_json() -> Value {
    serde_saphyr::from_str(FULL).unwrap()
}

fn texts<T: ToString>(items: &[T]) -> Vec<String> {
    items.iter().map(T::to_string).collect()
}

#[test]
fn every_field_reaches_the_merged_rules() {
    let Effective { mode, proxy, dns, rules, forbidden_capabilities, max_sent, ceilings, .. } =
        Effective::merge(&[Arc::new(one(FULL))]);
    assert_eq!(mode, Mode::Audit);
    assert_eq!((proxy.address.port(), proxy.redirect, proxy.confirm), (8080, false, true));
    assert_eq!(proxy.container.as_deref(), Some("agent"));
    assert_eq!(proxy.executable, Some("/opt/bin/proxy".into()));
    assert_eq!(texts(&dns.resolve), ["**.svc.cluster.local"]);
    assert_eq!(dns.synthetic_range.to_string(), "100.80.0.0/16");
    assert_eq!(texts(&dns.upstreams), ["10.96.0.10:53", "[2001:db8::1]:5353"]);
    assert_eq!([&rules[0].name, &rules[1].name], ["deny[0]", "warehouse"]);
    assert_eq!(texts(&rules[1].cidrs), ["10.0.5.7/32", "2001:db8::/32"]);
    assert_eq!(texts(&rules[1].hosts), ["db.example.com"]);
    assert_eq!(texts(&rules[1].ports), ["5432", "8000-8100"]);
    assert_eq!(rules[1].protocols, [Protocol::Tcp]);
    assert_eq!(rules[1].uids, [ContainerUid(1000), ContainerUid(3_285_581_824)]);
    assert_eq!(rules[1].until.unwrap().to_string(), "2999-01-31T18:00:00Z");
    assert_eq!((rules[1].max_sent, max_sent.unwrap().bytes), (Some(10 << 20), 1_000_000_000));
    assert_eq!(texts(&ceilings[0].entries[0].hosts), ["**.example.com"]);
    assert_eq!(Vec::from_iter(forbidden_capabilities), ["SYS_ADMIN"]);
}

#[test]
fn any_unicode_form_reads_the_same() {
    for text in [FULL.to_owned(), format!("\u{feff}{FULL}")] {
        let forms: [Vec<u8>; 5] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        forms.iter().for_each(|bytes| assert_eq!(one(bytes), one(FULL)));
    }
}

#[test]
fn a_legacy_code_page_is_harmless_in_a_comment() {
    assert_eq!(one([b"# caf\xe9\n", FULL.as_bytes()].concat()), one(FULL));
}

#[test]
fn rules_that_are_commented_out_count_towards_no_limit() {
    let comments = "# - {cidrs: [10.0.0.1], ports: [443]}\n".repeat(50_000);
    assert_eq!(one(format!("{FULL}{comments}")), one(FULL));
}

#[test]
fn other_spellings_read_the_same() {
    for (clean, saved) in [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", "  \n\n"),
        ("# Every", "---\n# nothing\n---\n# Every"),
        ("[SYS_ADMIN]\n", "[' cap_sys_admin ', '', Sys_Admin]\n...\n---\n"),
        ("tcp", "TCP"),
        ("audit", "Audit"),
        ("false", "no"),
        ("5432, 8000-8100", "\"5432\", '8000 - 8100'"),
        ("10.0.5.7/32", "10.0.5.7"),
        ("10.0.5.7/32", "'::ffff:10.0.5.7'"),
        ("2001:db8::/32", "2001:DB8:0::5/32"),
        ("db.example.com", "DB.Example.COM."),
        ("/kubepods/**", "/kubepods//**/"),
    ] {
        assert_eq!(one(FULL.replace(clean, saved)), one(FULL), "{saved:?}");
    }
}

#[test]
fn json_and_the_api_server_give_the_same_policy_as_yaml() {
    let mut resource = full_json();
    resource["metadata"]["annotations"] = json!({"note": "x".repeat(100_000)});
    resource["metadata"]["managedFields"] = json!([{"fieldsV1": {"f:spec": {".": {}}}}]);
    resource["status"] = json!({"anything": [1.5, null, -1]});
    assert_eq!(policy::from_json(&resource), Ok(one(FULL)));
    assert_eq!(one(format!("{resource:#}").replace("  ", "\t")), one(FULL));
    assert_eq!(one(resource.to_string().replace("note", "\\ud83d\\ude00")), one(FULL));
    let list = json!({"apiVersion": "v1", "kind": "List", "metadata": {}, "items": [resource]});
    assert_eq!(one(serde_saphyr::to_string(&list).unwrap()), one(FULL));
}

#[test]
fn files_joined_with_their_byte_order_marks_give_every_policy() {
    let text = format!("\u{feff}{}\u{feff}---\n{}", document("a", ""), document("b", ""));
    let policies = policy::parse("p.yaml", text.as_bytes()).unwrap();
    assert_eq!(Vec::from_iter(policies.iter().map(|policy| &*policy.id)), ["a", "b"]);
}

#[test]
fn anchors_and_merge_keys_stand_for_what_they_name() {
    let short = "allow:\n- &db {name: a, cidrs: &net [10.0.0.0/8], ports: [1]}\n\
                 - {ports: [2], name: b, <<: *db}\ndeny: [{cidrs: *net}]";
    let long = "allow:\n- {name: a, cidrs: [10.0.0.0/8], ports: [1]}\n\
                - {name: b, cidrs: [10.0.0.0/8], ports: [2]}\ndeny: [{cidrs: [10.0.0.0/8]}]";
    assert_eq!(effective(short), effective(long));
}

#[test]
fn a_folder_gives_its_policy_files_and_nothing_that_editors_leave() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    write("b.YML", &document("b", ""));
    write("a.yaml", &document("a", ""));
    write("c.json", &full_json().to_string());
    write("new.yaml", "");
    for name in [".a.yaml.swp", ".#a.yaml", "a.yaml~", "#a.yaml#", "README.md"] {
        write(name, "[");
    }
    fs::create_dir(folder.path().join("old.yaml")).unwrap();
    let policies = policy::load(&[folder.path().into(), folder.path().join("a.yaml")]).unwrap();
    assert_eq!(Vec::from_iter(policies.iter().map(|policy| &*policy.id)), ["a", "b", "full"]);

    write("d.yaml", &document("a", ""));
    let error = policy::load(&[folder.path().into()]).unwrap_err().to_string();
    assert_says(&error, "d.yaml:3: metadata.name: policy \"a\" is already defined in");
}

#[test]
fn capability_names_and_masks_follow_the_kernel() {
    // Docker's and containerd's default set, as /proc/PID/status shows it.
    let default = capability::names(0xa804_25fb);
    let expected = "CHOWN DAC_OVERRIDE FOWNER FSETID KILL SETGID SETUID SETPCAP NET_BIND_SERVICE \
                    NET_RAW SYS_CHROOT MKNOD AUDIT_WRITE SETFCAP";
    assert_eq!(default.join(" "), expected);
    assert_eq!(capability::mask(&default), 0xa804_25fb);
    assert_eq!(capability::mask(["cap_sys_admin", "NET_ADMIN", "", "FUTURE"]), 1 << 21 | 1 << 12);
    assert_eq!(capability::mask(["CHECKPOINT_RESTORE"]), 1 << 40);
    assert_eq!(capability::parse(["all", "KILL"]).unwrap().len(), 41);
}
