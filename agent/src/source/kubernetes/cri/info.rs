//! The JSON that containerd and CRI-O add to a verbose status. CRI does not define it, so any part
//! may be missing.

use std::collections::BTreeMap;

use serde_json::Value;

use super::super::privileges::Privileges;

pub(crate) struct Info(Value);

impl Info {
    pub(crate) fn read(info: &BTreeMap<String, String>) -> Self {
        Self(info.get("info").and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
    }

    pub(crate) fn pid(&self) -> Option<u32> {
        u32::try_from(self.0["pid"].as_u64()?).ok().filter(|pid| *pid != 0)
    }

    pub(crate) fn privileges(&self) -> Option<Privileges> {
        let sets = self.0["runtimeSpec"]["process"].get("capabilities")?;
        let sets: BTreeMap<String, Option<Vec<String>>> =
            serde_json::from_value(sets.clone()).ok()?;
        let flags = ["/privileged", "/config/linux/security_context/privileged"];
        let privileged = flags.iter().any(|flag| self.0.pointer(flag) == Some(&Value::Bool(true)));
        Some(Privileges::granted(sets.values().flatten().flatten(), privileged))
    }

    pub(crate) fn annotation(&self, key: &str) -> Option<&str> {
        self.0["runtimeSpec"]["annotations"][key].as_str()
    }

    pub(crate) fn netns(&self) -> Option<&str> {
        let namespaces = self.0["runtimeSpec"]["linux"]["namespaces"].as_array()?;
        namespaces.iter().find(|namespace| namespace["type"] == "network")?["path"].as_str()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn both_runtimes_ways_of_saying_privileged_are_read() {
        let spec =
            json!({"process": {"capabilities": {"bounding": ["CAP_NET_RAW"], "ambient": null}}});
        let containerd = json!({"linux": {"security_context": {"privileged": true}}});
        for (info, privileged) in [
            (json!({"runtimeSpec": spec, "config": containerd}), true),
            (json!({"runtimeSpec": spec, "privileged": true}), true),
            (json!({"runtimeSpec": spec, "privileged": false}), false),
        ] {
            let capabilities = ["NET_RAW".into()].into();
            assert_eq!(Info(info).privileges(), Some(Privileges { capabilities, privileged }));
        }
    }

    #[test]
    fn what_is_missing_is_unknown_rather_than_harmless() {
        for text in ["", "[]", r#"{"pid": 0, "runtimeSpec": {"process": {}}}"#] {
            let info = Info::read(&[("info".into(), text.into())].into());
            assert_eq!((info.pid(), info.privileges(), info.netns()), (None, None, None));
        }
    }
}
