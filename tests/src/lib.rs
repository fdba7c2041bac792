//! A lab of namespaces, containers and peers for tests on the real kernel.

pub mod cluster;
