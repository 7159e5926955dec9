//! Linux as the oracle: a kernel router and Fairway get the same commands and the same frames, and
//! must send the same frames.

mod cases;
mod changes;
mod pair;
mod probe;
mod stations;
mod testbed;
