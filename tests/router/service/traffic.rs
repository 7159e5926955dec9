//! What the subscriber sees of the server.

use std::thread::sleep;
use std::time::{Duration, SystemTime};

use super::server::Server;
use crate::fail_open::traffic::during;
use crate::linux::site::Probe;
use crate::survival::stream::{BITS, Stream};

/// The address of the guide's circuit.
const SUBSCRIBER: &str = "198.18.0.1";
/// The download rate of that circuit.
const PLAN_BPS: f64 = 5e6;
const MAX_GAP: Duration = Duration::from_millis(250);
/// An emulated machine can fall short of a rate for a while, so a rate has so many chances to show.
const TRIES: usize = 10;

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap()
}

impl Server {
    fn probe(&self) -> Probe {
        Probe::new(&self.network.hosts[1], &self.network.hosts[0], SUBSCRIBER)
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
        let stream = Stream::new(&self.network.hosts[1], &self.network.hosts[0], SUBSCRIBER);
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

    /// Runs `work` under traffic, which must see no long gap, no duplicate and no broken connection.
    pub fn under_traffic<T: Default>(&self, what: &str, work: impl FnOnce() -> T) -> T {
        self.assert_forwards();
        // QEMU hides the guest's links from the hosts.
        let (links, mut result) = (self.link_changes(), T::default());
        let outage = during(&self.network, what, || result = work());
        assert!(outage.gap <= MAX_GAP, "{what}: {outage:?}");
        assert_eq!(self.link_changes(), links, "a link flapped");
        result
    }
}
