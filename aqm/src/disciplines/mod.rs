//! The disciplines. A new one needs its file, its `mod` line and a line in the register.

mod cc;
mod choke;
mod droptail;
mod fair;
mod fi_red;
mod may;
mod mlc;
mod red;

crate::registry::register! {
    "fair" => Fair in fair as fair::Fair<H>,
    "may" => May in may as may::May,
    "mlc" => Mlc in mlc as mlc::Mlc,
    "cc" => Cc in cc as cc::Cc,
    "choke" => Choke in choke as choke::Choke,
    "fi-red" => FiRed in fi_red as fi_red::FiRed,
    "droptail" => DropTail in droptail as droptail::DropTail,
    "red" => Red in red as red::Red,
}
