//! Numbers that the environment gives the tests, such as seeds and counts of rounds.

use std::env;

use anyhow::{Context, Result};

/// The number in an environment variable, or `default` if that is not set.
pub fn setting(variable: &str, default: u64) -> Result<u64> {
    let Ok(text) = env::var(variable) else { return Ok(default) };
    text.parse().with_context(|| format!("{variable}={text} is not a number"))
}
