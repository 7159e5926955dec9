//! The disciplines. A new one needs its file, its `mod` line and a line in the register.

mod droptail;
mod may;
mod red;

crate::registry::register! {
    "may" => May in may as may::May,
    "droptail" => DropTail in droptail as droptail::DropTail,
    "red" => Red in red as red::Red,
}
