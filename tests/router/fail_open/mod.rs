//! A bridge that fails open. `make test-fail-open` runs the larger sizes, and prints the gaps.

mod frames;
mod inline;
mod outages;
mod set_up;
pub mod traffic;
