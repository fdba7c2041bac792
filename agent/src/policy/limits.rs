//! Bounds on what is read. `docs/policy.md` states them for operators.

/// The size of one file.
pub const FILE_BYTES: usize = 16 << 20;
/// How deeply lists and mappings nest.
pub(crate) const DEPTH: usize = 32;
/// Keys, values and collections in one file, counting an alias as all that it stands for.
pub(crate) const VALUES: usize = 1_000_000;
/// `allow` and `deny` rules together, in one policy.
pub const RULES: usize = 50_000;
/// Items in any other list, such as a rule's `cidrs`.
pub(crate) const ITEMS: usize = 50_000;
/// Items in a rule's `ports` or `uids`, or in a list or mapping of the selector.
pub(crate) const SHORT_ITEMS: usize = 1024;
/// The size of one value in a policy's `spec`.
pub(crate) const VALUE_BYTES: usize = 1024;
/// Components of `proxy.executable`, which the kernel programs compare one by one.
pub(crate) const EXECUTABLE_COMPONENTS: usize = 12;
/// The size of each of those components.
pub(crate) const EXECUTABLE_COMPONENT_BYTES: usize = 63;
/// Addresses in `dns.upstreams`.
pub(crate) const UPSTREAMS: usize = 8;
