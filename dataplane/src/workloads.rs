//! What `benches/packet_path.rs` times. It lives here so that the steps can stay private.

use std::hint::{black_box, spin_loop};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use aqm::FlowKey;
use ipnet::IpNet;

use crate::dpdk::BURST;
use crate::ids::{PortId, WorkerId};
use crate::table::{Action, Table};
use crate::wire::flow::FlowHasher;
use crate::wire::ipv4::Ipv4;
use crate::wire::samples::{self, Sample};
use crate::worker::{Batch, Exchange, Path};

/// How many packets each call of a workload handles.
pub const PACKETS: usize = BURST;

/// One burst's work.
pub type Workload = Box<dyn FnMut()>;
type Prepare = fn() -> Workload;

/// Each workload's name, and how to prepare it.
pub const ALL: &[(&str, Prepare)] = &[
    ("check-ipv4", || {
        each_frame(Sample::v4(), samples::plain, |frame| Ipv4::new(&frame[14..]).map(Ipv4::check))
    }),
    ("hash-ipv4", || hash(Sample::v4(), samples::plain)),
    ("hash-ipv6", || hash(Sample::v6(), samples::plain)),
    ("hash-pppoe-in-two-tags", || {
        hash(Sample::v4(), |frame| samples::in_two_tags(samples::in_pppoe(frame)))
    }),
    ("hash-mpls", || hash(Sample::v4(), samples::in_mpls)),
    ("fib-ipv4-1k-routes", || fib_v4(1_000)),
    ("fib-ipv4-1M-routes", || fib_v4(1_000_000)),
    ("fib-ipv6-1k-routes", || fib_v6(1_000)),
    ("fib-ipv6-200k-routes", || fib_v6(200_000)),
    ("hand-off", hand_off),
];

type Wrap = fn(Vec<u8>) -> Vec<u8>;

fn each_frame<T>(sample: Sample<'_>, wrap: Wrap, step: impl Fn(&[u8]) -> T + 'static) -> Workload {
    let frames: Vec<_> =
        (0..BURST as u16).map(|port| wrap(Sample { port, ..sample }.frame())).collect();
    Box::new(move || frames.iter().for_each(|frame| _ = black_box(step(frame))))
}

fn hash(sample: Sample<'_>, wrap: Wrap) -> Workload {
    let hasher = FlowHasher::new(FlowKey::default(), 1);
    each_frame(sample, wrap, move |frame| hasher.frame(frame))
}

/// Looks up each of `addresses` in turn, in a table with a route of `len` bits to each.
fn fib<const N: usize>(addresses: Vec<[u8; N]>, len: u8) -> Workload
where
    IpAddr: From<[u8; N]>,
{
    let mut table = Table::new(addresses.len()).expect("there is address space");
    for &address in &addresses {
        table.set_route(IpNet::new_assert(address.into(), len).trunc(), Some(&Action::Blackhole));
    }
    let (routes, mut next, mut hops) = (table.reader(), 0, [0; BURST]);
    let trie = if N == 4 { routes.v4 } else { routes.v6 };
    Box::new(move || {
        next = (next + BURST) % (addresses.len() - BURST);
        trie.lookup(&addresses[next..][..BURST], black_box(&mut hops));
    })
}

fn fib_v4(routes: usize) -> Workload {
    let mut random = fastrand::Rng::with_seed(1);
    fib(
        (0..routes).map(|_| Ipv4Addr::from_bits(random.u32(1 << 24..224 << 24)).octets()).collect(),
        24,
    )
}

/// /48s, about ten to each of the /32s that registries hand out.
fn fib_v6(routes: usize) -> Workload {
    let mut random = fastrand::Rng::with_seed(1);
    let address = |_| {
        let [high, low] = [0x2400, random.u16(..(routes / 10) as u16)];
        Ipv6Addr::new(high, low, random.u16(..), 0, 0, 0, 0, 1).octets()
    };
    fib((0..routes).map(address).collect(), 48)
}

/// Fills bursts and hands them to a second thread, which reads every packet.
fn hand_off() -> Workload {
    let mut ends = Exchange::<usize>::between(2);
    let (mut receiver, mut sender) = (ends.remove(1), ends.remove(0));
    let running = Arc::new(());
    let watched = Arc::downgrade(&running);
    std::thread::spawn(move || {
        let mut packets = Batch::default();
        while watched.strong_count() > 0 {
            receiver.receive(&mut packets);
            black_box((packets.handles.drain(..).sum::<usize>(), packets.flows, packets.lens));
        }
    });
    let mut packets = Batch::default();
    Box::new(move || {
        black_box(&running);
        (0..BURST).for_each(|handle| packets.push(handle, 0, 60, 0));
        while !sender.can_send(1) {
            spin_loop();
        }
        sender.send(
            WorkerId::new(1),
            Path { from: PortId::new(0), to: PortId::new(1) },
            &mut packets,
        );
    })
}
