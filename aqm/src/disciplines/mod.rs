//! The disciplines. A new one needs its file, its `mod` line and a line in the register.

mod droptail;
mod fair;
mod may;
mod red;

crate::registry::register! {
    "fair" => Fair in fair as fair::Fair<H>,
    "may" => May in may as may::May,
    "droptail" => DropTail in droptail as droptail::DropTail,
    "red" => Red in red as red::Red,
}
