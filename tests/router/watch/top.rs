use std::process::Command;

use control::Client;
use perf::rig::Router;
use tempfile::TempDir;

use super::{eventually, printed, two_floods};
use crate::harness::{FAIRWAY, start, stop, wait_for};

#[test]
fn flows_are_weighed_from_samples_and_only_while_somebody_asks() {
    let directory = tempfile::tempdir().unwrap();
    let router = start(&two_floods(directory.path()));
    let client = Client::new(&router.socket());
    assert_eq!(client.snapshot(false).unwrap().stats.control.probes, 0);
    eventually("flows of three parts to one", || {
        let flows = client.snapshot(true).unwrap().flows?;
        let [first, second] = &flows[..] else { return None };
        let [heavy, light] = [first, second].map(|flow| (flow.sent_bps + flow.dropped_bps) as f64);
        let name = (17, "198.18.0.1:1111".parse().unwrap(), "198.18.1.1:9".parse().unwrap());
        assert_eq!((first.port, first.name), (1, Some(name)));
        // Of the shaper's rate, less overhead. A worker that shares its core sends less.
        let sent = (first.sent_bps + second.sent_bps) as f64 / (10e6 * 501.0 / 525.0);
        ((2.7..3.3).contains(&(heavy / light)) && (0.02..1.2).contains(&sent)).then_some(())
    });
    wait_for(&router, |stats| stats["control"]["probes"] == 0);
    stop(router);
}

/// A terminal: a tmux server of the test's own.
pub struct Tmux(TempDir);

impl Tmux {
    /// Runs `fairway top`, and then says whether that gave the terminal back.
    pub fn top(router: &Router) -> Self {
        let script = format!(
            "modes=$(stty -g); echo before; '{FAIRWAY}' top --interval 100ms --socket {} && \
             [ \"$(stty -g)\" = \"$modes\" ] && echo restored; sleep 60",
            router.socket().display()
        );
        let tmux = Self(tempfile::tempdir().unwrap());
        printed(
            tmux.command(&["new-session", "-d", "-x", "100", "-y", "30"])
                .args(["sh", "-c", &script]),
        );
        tmux
    }

    pub fn press(&self, key: &str) {
        printed(&mut self.command(&["send-keys", key]));
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-f", "/dev/null", "-S"]).arg(self.0.path().join("tmux")).args(arguments);
        command
    }

    pub fn wait_for(&self, text: &str) {
        let screen = || printed(&mut self.command(&["capture-pane", "-p"]));
        eventually(text, || screen().contains(text).then_some(()));
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.command(&["kill-server"]).status();
    }
}

#[test]
fn top_outlives_the_router_and_gives_the_terminal_back() {
    let directory = tempfile::tempdir().unwrap();
    let router = start(&two_floods(directory.path()));
    let tmux = Tmux::top(&router);
    tmux.wait_for("udp 198.18.0.1:1111 > 198.18.1.1:9");
    stop(router);
    tmux.wait_for("waiting: no router is running");
    tmux.press("q");
    tmux.wait_for("before\nrestored");
}
