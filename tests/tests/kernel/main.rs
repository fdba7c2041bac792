//! Enforcement, tested on the real kernel with real programs. These tests need root.

mod lab;
