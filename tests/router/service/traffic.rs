//! What the subscriber sees of the server.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{Read, Write};
use std::thread::sleep;
use std::time::{Duration, SystemTime};

use super::server::Server;
use crate::linux::site::{Probe, meanwhile};
use crate::survival::stream::{Arrival, BITS, Stream};

/// The first has the guide's circuit.
const HOSTS: [&str; 2] = ["198.18.0.1", "198.18.0.2"];
/// The download rate of that circuit.
const PLAN_BPS: f64 = 5e6;
const MAX_GAP: Duration = Duration::from_millis(250);
/// The time between a stream's packets. The fail-open tests' denser traffic would overload an emulator.
const STEP: Duration = Duration::from_millis(10);
/// An emulated machine can fall short of a rate for a while, so a rate has so many chances to show.
const TRIES: usize = 10;

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

impl Server {
    fn stream_to(&self, side: usize) -> Stream {
        Stream::new(&self.network.hosts[1 - side], &self.network.hosts[side], HOSTS[side])
    }

    fn probe(&self) -> Probe {
        Probe::new(&self.network.hosts[1], &self.network.hosts[0], HOSTS[0])
    }

    #[track_caller]
    pub fn assert_forwards(&self) {
        let probe = self.probe();
        assert!((0..120).any(|_| probe.arrives_within(Duration::from_millis(500))));
    }

    #[track_caller]
    pub fn assert_forwards_nothing(&self) {
        assert!(!self.probe().arrives_within(Duration::from_secs(3)));
    }

    /// What arrives of a download at twice the plan, as a multiple of the plan.
    fn download(&self) -> f64 {
        let stream = self.stream_to(0);
        stream.during((2.0 * PLAN_BPS / BITS / 100.0) as usize, || {
            sleep(Duration::from_secs(2));
            let window = now()..now() + Duration::from_secs(3);
            sleep(Duration::from_secs(3));
            let arrived = stream.arrivals().iter().filter(|it| window.contains(&it.at)).count();
            let multiple = arrived as f64 * BITS / 3.0 / PLAN_BPS;
            println!("a download gets {multiple:.2} times its plan");
            multiple
        })
    }

    #[track_caller]
    pub fn assert_shapes(&self) {
        self.assert_forwards();
        assert!((0..TRIES).any(|_| (0.9..1.05).contains(&self.download())));
    }

    #[track_caller]
    pub fn assert_does_not_shape(&self) {
        self.assert_forwards();
        assert!((0..TRIES).any(|_| self.download() > 1.5));
    }

    /// Runs `work` under a stream each way and a TCP connection, and notes the longest gap. Checks that
    /// no packet comes twice, that no link flaps, and that the connection lives on.
    pub fn under_traffic<T>(&self, what: &str, work: impl FnOnce() -> T) -> T {
        self.assert_forwards();
        let (mut subscriber, mut internet) = self.network.connect(self.network.host(1)[0]);
        subscriber.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let (streams, links) = ([0, 1].map(|side| self.stream_to(side)), self.link_changes());
        let mut sent_at = Vec::new();
        let send = || {
            streams.iter().for_each(|stream| stream.send(1));
            sent_at.push(now());
            sleep(STEP);
        };
        let talk = || {
            internet.write_all(&[7; 100]).unwrap();
            subscriber.read_exact(&mut [0; 100]).expect("the TCP connection broke");
            sleep(10 * STEP);
        };
        let padded = || {
            sleep(4 * MAX_GAP);
            let result = work();
            sleep(4 * MAX_GAP);
            result
        };
        let result = meanwhile(send, || meanwhile(talk, padded));
        sleep(MAX_GAP);

        let (mut gap, mut lost) = (Duration::ZERO, 0);
        for arrivals in streams.each_ref().map(Stream::arrivals) {
            let numbers: BTreeSet<_> = arrivals.iter().map(|arrival| arrival.number).collect();
            assert_eq!(numbers.len(), arrivals.len(), "a packet came twice");
            gap = gap.max(longest_gap(&sent_at, &arrivals));
            lost += sent_at.len() - numbers.len();
        }
        assert_eq!(self.link_changes(), links, "a link flapped");
        let line = format!("{what}: a gap of {gap:.0?}; {lost} of {} lost", 2 * sent_at.len());
        println!("{line}");
        self.gaps.borrow_mut().push((line, gap));
        result
    }

    /// Judged at the end, so that one long run shows every gap.
    pub fn assert_no_long_gap(&self) {
        let gaps = self.gaps.borrow();
        gaps.iter().for_each(|(line, _)| println!("{line}"));
        assert!(gaps.iter().all(|(_, gap)| *gap <= MAX_GAP));
    }
}

/// The longest time from a packet's sending until it, or a later one, arrives. `sent_at` is read from
/// the clock after each sending, so a sender that loses its core makes no gap.
fn longest_gap(sent_at: &[Duration], arrivals: &[Arrival]) -> Duration {
    let by_number: BTreeMap<_, _> = arrivals.iter().map(|it| (it.number as usize, it.at)).collect();
    let (mut first_arrival, mut longest) = (now(), Duration::ZERO);
    for (number, &sent) in sent_at.iter().enumerate().rev() {
        first_arrival = by_number.get(&number).map_or(first_arrival, |&at| at.min(first_arrival));
        longest = longest.max(first_arrival.saturating_sub(sent));
    }
    longest
}
