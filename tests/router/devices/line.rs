//! How long frames would wait in a NIC, at the default `rate`.
//!
//! The stand-in is a TAP that reports a speed. Linux stamps each frame as it is handed over, and
//! the wait follows from draining those frames at that speed.

use std::fs::File;
use std::io::{IoSliceMut, Read};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use nix::unistd::Pid;
use perf::rig::{Namespace, Router};

use crate::harness::{FAIRWAY, stop, wait_for};

const FRAME_LEN: usize = 1514;
const WIRE_BITS: f64 = (FRAME_LEN + 24) as f64 * 8.0;

/// When each frame came, of those that `socket` holds.
fn arrivals(socket: &impl AsRawFd) -> Vec<f64> {
    let next = || {
        let (mut start, mut control) = ([0; 1], nix::cmsg_space!(TimeSpec));
        let parts = &mut [IoSliceMut::new(&mut start)];
        let message =
            recvmsg::<()>(socket.as_raw_fd(), parts, Some(&mut control), MsgFlags::empty()).ok()?;
        match message.cmsgs().unwrap().next() {
            Some(ControlMessageOwned::ScmTimestampns(at)) => Some(Duration::from(at)),
            other => panic!("a frame has no timestamp: {other:?}"),
        }
    };
    let mut times: Vec<_> = std::iter::from_fn(next).collect();
    times.sort_unstable();
    times.iter().map(|&at| (at - times[0]).as_secs_f64()).collect()
}

/// The longest that a frame is in a device which takes `frame_time` for each.
fn longest_stay(arrivals: &[f64], frame_time: f64) -> f64 {
    let stays = arrivals.iter().scan(0.0, |free_at: &mut f64, &at| {
        *free_at = free_at.max(at) + frame_time;
        Some(*free_at - at)
    });
    stays.fold(0.0, f64::max)
}

/// Reads and discards a TAP's frames, for as long as the result is kept.
fn keep_empty(tap: File) -> Arc<File> {
    let tap = Arc::new(tap);
    let kept = Arc::downgrade(&tap);
    std::thread::spawn(move || {
        while let Some(mut tap) = kept.upgrade() {
            while tap.read(&mut [0; FRAME_LEN]).is_ok_and(|len| len > 0) {}
            sleep(Duration::from_millis(5));
        }
    });
    tap
}

#[test]
fn no_second_queue_forms_in_a_device_that_drains_at_line_rate() {
    let namespace = Namespace::new().unwrap();
    namespace.disable_ipv6().unwrap();
    // A frame that it dropped would hold up the driver's ring. Newer kernels allow no longer queue.
    let _carrier = keep_empty(namespace.tap("nic").unwrap());
    namespace.ip("link set nic txqueuelen 32767").unwrap();
    let set_speed = |megabits: u64| {
        let settings = format!("-s nic speed {megabits} duplex full");
        namespace.run_tool("ethtool", "ethtool", &settings).unwrap();
    };
    set_speed(100);
    // Early, since Linux starts to stamp frames only a while after it is asked.
    let capture = namespace.capture_socket("nic").unwrap();
    setsockopt(&capture, sockopt::RcvBufForce, &(256 << 20)).unwrap();
    setsockopt(&capture, sockopt::ReceiveTimestampns, &true).unwrap();
    let config = format!(
        "workers = [0, 1]\n\
         [[port]]\nname = 'in'\ndevice = 'net_null0,size={FRAME_LEN}'\nbridge = 'out'\negress.limit = 64\n\
         [[port]]\nname = 'out'\ndevice = 'net_af_packet0,iface=nic,qpairs=2,qdisc_bypass=0'\n\
         egress = {{ discipline = 'droptail', limit = 1024 }}\n"
    );
    let router = Router::start(Path::new(FAIRWAY), &namespace, &config).unwrap();
    for megabits in [100, 1000] {
        set_speed(megabits);
        wait_for(&router, |stats| stats["ports"][1]["rate_bps"] == megabits * 1_000_000);
        let sent = |stats: &serde_json::Value| stats["ports"][1]["tx_packets"].as_u64().unwrap();
        // Whatever was on its way at the last speed has gone.
        let start = sent(&wait_for(&router, |_| true));
        wait_for(&router, |stats| sent(stats) > start + 200);

        arrivals(&capture);
        let start = sent(&wait_for(&router, |_| true));
        // Each pause leaves the shaper with time to make up.
        let signal = |signal| kill(Pid::from_raw(router.id().cast_signed()), signal).unwrap();
        for next in [Signal::SIGSTOP, Signal::SIGCONT].repeat(5) {
            signal(next);
            sleep(Duration::from_millis(20));
        }
        wait_for(&router, |stats| sent(stats) > start + 500);
        signal(Signal::SIGSTOP);
        let arrivals = arrivals(&capture);
        signal(Signal::SIGCONT);

        let longest = longest_stay(&arrivals, WIRE_BITS / (megabits as f64 * 1e6));
        println!(
            "{megabits} Mbit/s: {} frames, each in the device for {longest:.6} s at most",
            arrivals.len()
        );
        assert!(arrivals.len() > 400 && longest <= 1e-3);
    }
    wait_for(&router, |stats| {
        (0..2).all(|queue| stats["ports"][1]["tx_queues"][queue].as_u64() > Some(100))
    });
    stop(router);
}
