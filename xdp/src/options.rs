//! The arguments of a `net_af_xdp` device.

use std::ops::Range;

/// As DPDK's driver has it.
const DEFAULT_BUSY_BUDGET: u16 = 64;

/// What a device's arguments ask of its sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The interface's name.
    pub interface: String,
    /// `None` stands for all of them.
    pub queues: Option<Range<u32>>,
    /// Whether to do without zero copy.
    pub force_copy: bool,
    /// The most frames that one busy poll takes from the NIC. Zero turns busy polling off.
    pub busy_budget: u16,
}

impl Options {
    /// Reads `net_af_xdp0,iface=lan0,...`. The error is an argument that only DPDK's driver can judge.
    pub fn parse(devargs: &str) -> Result<Self, &str> {
        let (mut interface, mut first, mut count) = (None, None, None);
        let (mut force_copy, mut busy_budget) = (false, DEFAULT_BUSY_BUDGET);
        for argument in devargs.split(',').skip(1) {
            let (key, value) = argument.split_once('=').ok_or(argument)?;
            match (key, value.parse::<u16>()) {
                ("iface", _) => interface = Some(value.to_owned()),
                ("start_queue", Ok(number)) => first = Some(u32::from(number)),
                ("queue_count", Ok(number @ 1..)) => count = Some(u32::from(number)),
                ("force_copy", Ok(number)) => force_copy = number != 0,
                ("busy_budget", Ok(number)) => busy_budget = number,
                // A port's sockets always share their memory.
                ("shared_umem", Ok(_)) => {}
                _ => return Err(argument),
            }
        }
        let start = first.unwrap_or(0);
        let queues = first.or(count).map(|_| start..start + count.unwrap_or(1));
        Ok(Self { interface: interface.ok_or(devargs)?, queues, force_copy, busy_budget })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_default_as_in_dpdk_once_either_is_named() {
        let queues = |rest| Options::parse(&format!("net_af_xdp0,iface=a{rest}")).unwrap().queues;
        assert_eq!(queues(""), None);
        assert_eq!(queues(",start_queue=2"), Some(2..3));
        assert_eq!(queues(",queue_count=4"), Some(0..4));
        assert_eq!(queues(",queue_count=2,start_queue=1"), Some(1..3));
    }

    #[test]
    fn an_unknown_or_unreadable_argument_is_named() {
        for argument in ["xdp_prog=own.o", "queue_count=0", "busy_budget=lots", "force_copy"] {
            assert_eq!(Options::parse(&format!("net_af_xdp0,iface=a,{argument}")), Err(argument));
        }
        assert!(Options::parse("net_af_xdp0").is_err());
    }
}
