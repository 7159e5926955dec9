//! The disciplines. A new one needs its file, its `mod` line and a line in the register.

mod droptail;

crate::registry::register! {
    "droptail" => DropTail in droptail as droptail::DropTail,
}
