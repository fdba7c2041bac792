//! Reads API objects without following deep nesting.
//!
//! The API server stores far deeper JSON than serde_json parses, in a policy's unknown fields or
//! in any object's `managedFields`. One such object would fail the list that holds it, and so let a
//! tenant stop every agent from receiving any change.

use std::borrow::Cow;
use std::fmt;

use kube::Resource;
use kube::api::ObjectMeta;
use serde::de::{
    Deserialize, DeserializeOwned, DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess,
    SeqAccess, Visitor,
};
use serde_json::{Map, Value};

/// Twice the depth of any field that the agent reads.
const MAX_DEPTH: usize = 16;

/// An object in which every value below [`MAX_DEPTH`] is replaced by null.
#[derive(Clone, Debug)]
pub struct Shallow<T>(pub T);

impl<'de, T: DeserializeOwned> Deserialize<'de> for Shallow<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::deserialize(Levels(MAX_DEPTH).deserialize(input)?).map(Self).map_err(Error::custom)
    }
}

/// Reads this many levels of a value.
#[derive(Clone, Copy)]
struct Levels(usize);

impl<'de> DeserializeSeed<'de> for Levels {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        match self.0.checked_sub(1) {
            Some(below) => input.deserialize_any(Self(below)),
            // Skipping a value takes no recursion.
            None => IgnoredAny::deserialize(input).map(|_| Value::Null),
        }
    }
}

macro_rules! scalars {
    ($($method:ident: $kind:ty),*) => {
        $(fn $method<E>(self, value: $kind) -> Result<Value, E> {
            Ok(value.into())
        })*
    };
}

impl<'de> Visitor<'de> for Levels {
    type Value = Value;

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(self).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Value, A::Error> {
        let mut object = Map::new();
        while let Some(key) = fields.next_key()? {
            object.insert(key, fields.next_value_seed(self)?);
        }
        Ok(object.into())
    }
}

macro_rules! names {
    ($($method:ident),*) => {
        $(fn $method(kind: &T::DynamicType) -> Cow<'_, str> {
            T::$method(kind)
        })*
    };
}

impl<T: Resource> Resource for Shallow<T> {
    type DynamicType = T::DynamicType;
    type Scope = T::Scope;

    names!(kind, group, version, api_version, plural);

    fn meta(&self) -> &ObjectMeta {
        self.0.meta()
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        self.0.meta_mut()
    }
}

#[cfg(test)]
mod tests {
    use kube::api::{DynamicObject, WatchEvent};

    use super::*;

    #[test]
    fn an_object_of_any_depth_is_read_with_its_upper_levels_whole() {
        let deep = format!("{}1{}", r#"{"a":["#.repeat(5000), "]}".repeat(5000));
        let metadata = format!(r#"{{"name": "p", "managedFields": [{{"fieldsV1": {deep}}}]}}"#);
        let object = format!(
            r#"{{"metadata": {metadata}, "spec": {{"x": {deep}, "y": [-1, 0.5, true, null]}}}}"#
        );
        let event = serde_json::from_str(&format!(r#"{{"type": "ADDED", "object": {object}}}"#));
        let WatchEvent::Added(Shallow::<DynamicObject>(object)) = event.unwrap() else {
            panic!("not added")
        };
        assert_eq!(object.metadata.name.as_deref(), Some("p"));
        assert_eq!(object.data["spec"]["y"], serde_json::json!([-1, 0.5, true, null]));
    }
}
