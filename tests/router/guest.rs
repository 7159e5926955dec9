//! A QEMU guest, and a shell in it.
//!
//! The shell is on QEMU's standard input and output. It prints `@ready` at each boot, and `@exit`
//! with the status after each line that it has run.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use perf::rig::die_with_parent;
use tempfile::TempDir;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);
const BOOT_TIMEOUT: Duration = Duration::from_secs(90);
const BOOTS: usize = 5;

pub struct Guest {
    qemu: Child,
    lines: Receiver<String>,
    monitor: TempDir,
    post_mortem: &'static str,
}

impl Guest {
    /// Runs QEMU, and waits for the shell. If the test fails, the line `post_mortem` is run and shown.
    pub fn start(mut command: Command, post_mortem: &'static str) -> Self {
        let monitor = tempfile::tempdir().unwrap();
        let socket = monitor.path().join("monitor");
        command.args(["-monitor", &format!("unix:{},server,nowait", socket.display())]);
        die_with_parent(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        // An emulated guest can hang as it mounts its 9p shares. Nothing of Fairway's has run by then.
        for _ in 0..BOOTS {
            let mut qemu = command.spawn().unwrap();
            let (output, (sender, lines)) = (qemu.stdout.take().unwrap(), mpsc::channel());
            std::thread::spawn(move || {
                let mut lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
                lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
            });
            let next = || lines.recv_timeout(BOOT_TIMEOUT).ok();
            if std::iter::from_fn(next).any(|line: String| line.starts_with("@ready")) {
                return Self { qemu, lines, monitor, post_mortem };
            }
            println!("the guest did not boot, and is started again");
            let _ = qemu.kill();
            qemu.wait().unwrap();
        }
        panic!("the guest does not boot: see its console.log, below target/");
    }

    /// Returns what follows `mark` on its line, and the lines before it.
    fn read_until(&self, mark: &str) -> (String, String) {
        let mut output = String::new();
        loop {
            let line = self.lines.recv_timeout(ANSWER_TIMEOUT).unwrap_or_else(|error| {
                panic!("{output}{error}: see the guest's console.log, below target/")
            });
            if let Some(rest) = line.strip_prefix(mark) {
                return (rest.to_owned(), output);
            }
            output += &(line + "\n");
        }
    }

    pub fn reboot(&self) {
        println!("guest# reboot");
        writeln!(self.qemu.stdin.as_ref().unwrap(), "reboot").unwrap();
        self.read_until("@ready");
    }

    /// Runs one line of shell. Returns whether it succeeded, and what it printed.
    pub fn ask(&self, line: &str) -> (bool, String) {
        writeln!(self.qemu.stdin.as_ref().unwrap(), "{line}").unwrap();
        let (status, output) = self.read_until("@exit ");
        (status == "0", output)
    }

    /// As [`ask`](Self::ask), and shows both.
    pub fn attempt(&self, line: &str) -> (bool, String) {
        println!("guest# {line}");
        let (succeeded, output) = self.ask(line);
        output.lines().filter(|line| !line.is_empty()).for_each(|line| println!("{line}"));
        (succeeded, output)
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let (succeeded, output) = self.attempt(line);
        assert!(succeeded, "`{line}` failed");
        output
    }

    /// Plugs a NIC's cable in, or pulls it.
    pub fn set_link(&self, nic: usize, up: bool) {
        let mut monitor = UnixStream::connect(self.monitor.path().join("monitor")).unwrap();
        writeln!(monitor, "set_link nic{nic} {}", if up { "on" } else { "off" }).unwrap();
        // The greeting, and then the command's echo, which ends once the command is read.
        BufReader::new(monitor).lines().nth(1).unwrap().unwrap();
    }

    pub fn write(&self, path: &str, text: &str) {
        self.run(&format!("printf \"{}\" >{path}", text.replace('\n', "\\n")));
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = writeln!(self.qemu.stdin.as_ref().unwrap(), "{}", self.post_mortem);
            let lines =
                std::iter::from_fn(|| self.lines.recv_timeout(Duration::from_secs(30)).ok());
            lines.take_while(|line| !line.starts_with("@exit")).for_each(|line| println!("{line}"));
        }
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
