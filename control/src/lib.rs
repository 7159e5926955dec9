//! Configuration, the adaptation thread and the control socket.

pub mod config;
