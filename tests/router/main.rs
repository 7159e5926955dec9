//! End-to-end tests of `fairway run` on DPDK's virtual devices. They need root.

mod bench;
mod bridge;
mod dashboard;
mod devices;
mod disciplines;
mod fail_open;
mod generators;
mod harness;
mod hosts;
mod init;
mod linux;
mod oracle;
mod propagation;
mod routing;
mod smoke;
mod start_up;
mod state;
mod subscribers;
mod survival;
mod tunnels;
mod vfio;
mod virtual_hosts;
mod watch;
mod way_round;
mod workers;
