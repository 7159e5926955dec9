//! The dashboard, to a browser and to those who may not see it.

mod access;
mod browser;
mod pages;

/// This is only ever used inside a test's own namespace.
pub const ADDRESS: &str = "127.0.0.1:9782";
pub const LISTEN: &str = "dashboard.listen = 9782";
