//! What a released agent leaves behind, or sends, every later one must read whole.
//!
//! The files under `formats/` never change. A new format gets a folder beside them.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use culvert::daemon::handover::wire::Message;
use culvert::host::store::Store;
use culvert::model::CgroupId;
use culvert::serve::dns::Names;
use serde_json::Value;
use tempfile::TempDir;

const V1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/v1");
const SANDBOX: CgroupId = CgroupId(4242);

fn open_copy() -> Result<(TempDir, Store)> {
    let dir = tempfile::tempdir()?;
    let mut copy = std::process::Command::new("cp");
    anyhow::ensure!(
        copy.arg("-rT").arg(Path::new(V1).join("state")).arg(dir.path()).status()?.success()
    );
    let store = Store::open(dir.path())?;
    Ok((dir, store))
}

/// Whether `new` has every value that `old` has, in the same place.
fn keeps(new: &Value, old: &Value) -> bool {
    match old {
        Value::Object(fields) => fields.iter().all(|(key, field)| keeps(&new[key], field)),
        Value::Array(items) => items.iter().enumerate().all(|(at, item)| keeps(&new[at], item)),
        _ => new == old,
    }
}

#[test]
fn a_workloads_record_loses_no_field() -> Result<()> {
    let (dir, store) = open_copy()?;
    let written = serde_json::from_slice(&fs::read(dir.path().join("sandboxes/4242.json"))?)?;
    let read = serde_json::to_value(store.load(SANDBOX).context("the record is unreadable")?)?;
    assert!(keeps(&read, &written), "{read}");
    Ok(())
}

#[test]
fn every_address_keeps_its_name_and_none_is_given_out_again() -> Result<()> {
    let (_dir, store) = open_copy()?;
    let mut names = Names::open(store.names(SANDBOX));
    for (address, name) in [
        ("198.18.0.1", "api.example.com"),
        ("198.18.0.2", "www.example.com"),
        ("2001:db8::a", "db.internal"),
    ] {
        assert_eq!(names.name_of(address.parse()?).as_deref(), Some(name));
    }
    let next = names.assign("new.test", "198.18.0.0/15".parse()?, 10, Instant::now())?;
    assert_eq!(next.octets(), [198, 18, 0, 3]);
    Ok(())
}

#[test]
fn agents_keep_their_order_and_cleanup_knows_every_file() -> Result<()> {
    let (dir, store) = open_copy()?;
    let [first, newer, older] =
        ["first start", "newer", "older"].map(|name| store.rank(Some(name)));
    assert!(older < newer && newer < first && first < store.rank(None));
    store.erase()?;
    assert_eq!(fs::read_dir(dir.path())?.count(), 0);
    Ok(())
}

#[test]
fn a_handover_message_loses_no_field() -> Result<()> {
    for name in ["hello", "connection"] {
        let body = fs::read(Path::new(V1).join("handover").join(name))?;
        let framed = [&u32::try_from(body.len())?.to_be_bytes()[..], &body].concat();
        let read = serde_json::to_value(Message::decode(&framed[..])?)?;
        assert!(keeps(&read, &serde_json::from_slice(&body)?), "{read}");
    }
    Ok(())
}
