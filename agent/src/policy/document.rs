//! One validated policy document.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// `name`, or `namespace/name` for an `EgressPolicy`.
    pub id: Arc<str>,
}
