//! Policies: reading them, selecting with them, and merging them into one sandbox's rules.
//!
//! Bytes become text (`encoding`), a `tree` with positions (`syntax`), and a validated [`Policy`]
//! (`document`). Those that select a sandbox are cut down to its `ceiling`s, and `merge` into an
//! [`Effective`], which can `decide`.
//!
//! Nothing here touches the kernel, so all of it is tested without root.

mod actors;
mod applied;
mod ceiling;
mod document;
mod encoding;
mod error;
mod field;
mod index;
pub mod limits;
mod lint;
mod load;
mod matching;
mod merge;
mod model;
mod pattern;
pub mod schema;
mod selector;
mod shadow;
mod syntax;
mod time;
mod tree;
mod value;

pub use ceiling::Ceiling;
pub use document::Policy;
pub(crate) use document::{API_VERSION, CLUSTER_KIND, NAMESPACED_KIND};
pub(crate) use encoding::decode;
pub use error::Error;
pub use index::Index;
pub(crate) use lint::Checked;
pub use load::{Reader, from_json, list_files, load, parse};
pub(crate) use load::{is_policy_name, read_file};
pub use matching::Query;
pub use model::*;
pub use pattern::CgroupPattern;
