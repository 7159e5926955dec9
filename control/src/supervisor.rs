//! The thread that looks after the devices, and tells them the multicast groups that Linux has joined.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use crossbeam::channel::{self, RecvTimeoutError, Sender};
use dataplane::{Dataplane, Error, Interface, Mac, Plan};

use crate::config::RouterConfig;
use crate::linux::Namespace;

/// The running thread.
pub(crate) struct Supervisor {
    running: Sender<()>,
    has_failed: Arc<AtomicBool>,
    thread: JoinHandle<Result<(), Error>>,
}

impl Supervisor {
    /// If the thread fails, it unparks the caller's.
    pub(crate) fn start(config: &RouterConfig, dataplane: Arc<Dataplane>) -> Self {
        let (plan, spread, namespace) =
            (config.plan(), config.spread.clone(), &config.linux.namespace);
        let ((running, stopped), caller) = (channel::bounded(0), std::thread::current());
        let has_nic = plan.ports.iter().any(|port| port.device.has_nic());
        let mut groups =
            (plan.has_twins && has_nic).then(|| Groups::open(&plan, namespace)).flatten();
        let has_failed = Arc::<AtomicBool>::default();
        let failure = has_failed.clone();
        let thread = std::thread::spawn(move || {
            let wait = |period| {
                groups.iter_mut().for_each(|groups| groups.follow(&dataplane));
                stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout)
            };
            dataplane.supervise(&plan, &spread, wait).inspect_err(|_| {
                failure.store(true, Ordering::Relaxed);
                caller.unpark();
            })
        });
        Self { running, has_failed, thread }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// Ends the thread, and says why it failed if it did.
    pub(crate) fn stop(self) -> Result<(), Error> {
        drop(self.running);
        self.thread.join().unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    }
}

/// The multicast groups of each port's twins. Linux sends no event when they change.
struct Groups {
    /// `dev_mcast` of the twins' namespace.
    file: File,
    interfaces: Vec<Interface>,
    /// What each port was last told.
    told: Vec<Vec<Mac>>,
}

impl Groups {
    fn open(plan: &Plan, namespace: &str) -> Option<Self> {
        let open = || File::open("/proc/thread-self/net/dev_mcast");
        let file = Namespace::existing(namespace).ok()??.enter(open).and_then(|file| file);
        let file = file
            .inspect_err(|error| tracing::warn!("cannot read Linux's multicast groups: {error}"))
            .ok()?;
        Some(Self {
            file,
            interfaces: Interface::all(&plan.ports),
            told: vec![Vec::new(); plan.ports.len()],
        })
    }

    fn follow(&mut self, dataplane: &Dataplane) {
        let mut text = String::new();
        if self.file.rewind().and_then(|()| self.file.read_to_string(&mut text)).is_err() {
            return;
        }
        for (port, told) in self.told.iter_mut().enumerate() {
            let is_ours =
                |name: &str| self.interfaces.iter().any(|own| own.port == port && own.name == name);
            let groups = groups_in(&text, is_ours);
            if groups != *told {
                if let Err(error) = dataplane.set_multicast(port, &groups) {
                    tracing::warn!("{}", error.on_port(&self.interfaces[port].name));
                }
                *told = groups;
            }
        }
    }
}

/// The groups that `dev_mcast` lists for some interfaces, in order and each once.
fn groups_in(text: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<Mac> {
    let group = |line: &str| {
        let mut fields = line.split_whitespace();
        fields.nth(1).filter(|name| is_wanted(name))?;
        let [_, _, mac @ ..] = u64::from_str_radix(fields.last()?, 16).ok()?.to_be_bytes();
        Some(mac)
    };
    let mut groups: Vec<_> = text.lines().filter_map(group).collect();
    groups.sort_unstable();
    groups.dedup();
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_gets_the_groups_of_all_its_twins_once() {
        let text = "2    lan             1     0     333300000001\n\
                    3    wan             1     0     01005e000005\n\
                    4    lan.7           2     0     333300000001\n\
                    4    lan.7           1     0     01005e000012\n";
        let groups = groups_in(text, |name| name.starts_with("lan"));
        assert_eq!(groups, [[1, 0, 0x5e, 0, 0, 0x12], [0x33, 0x33, 0, 0, 0, 1]]);
    }
}
