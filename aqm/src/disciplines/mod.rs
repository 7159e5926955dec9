//! The disciplines. A new one needs its file, its `mod` line and a line in the register.

mod avq;
mod cc;
mod choke;
mod codel;
mod droptail;
mod fair;
mod fi_red;
mod fq_codel;
mod gkvq;
mod may;
mod mlc;
mod pi;
mod pie;
mod red;
mod regulator;
mod rem;
mod virtual_queue;

crate::registry::register! {
    "fair" => Fair in fair as fair::Fair<H>,
    "may" => May in may as may::May,
    "mlc" => Mlc in mlc as mlc::Mlc,
    "cc" => Cc in cc as cc::Cc,
    "choke" => Choke in choke as choke::Choke,
    "fi-red" => FiRed in fi_red as fi_red::FiRed,
    "droptail" => DropTail in droptail as droptail::DropTail,
    "red" => Red in red as red::Red,
    "avq" => Avq in avq as avq::Avq,
    "rem" => Rem in rem as rem::Rem,
    "pi" => Pi in pi as pi::Pi,
    "gkvq" => Gkvq in gkvq as gkvq::Gkvq,
    "codel" => Codel in codel as codel::Codel,
    "fq-codel" => FqCodel in fq_codel as fq_codel::FqCodel<H>,
    "pie" => Pie in pie as pie::Pie,
}
