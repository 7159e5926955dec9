//! The `fairway` command: arguments and printing.

mod bench;
mod capture;
mod change;
mod check;
mod contests;
mod devices;
mod doctor;
mod fail_open;
mod init;
mod lab;
mod logs;
mod ns2;
mod output;
mod papers;
mod run;
mod shipped;
mod signals;
mod sim;
mod stats;
mod subscribers;
mod top;
mod units;
mod variants;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use control::Client;
use control::config::RouterConfig;

const BAD_INPUT: u8 = 2;
/// As a shell reports a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a router file that bridges two interfaces and observes their subscribers
    Init(init::Args),
    /// Run the router until SIGINT or SIGTERM; SIGHUP reloads its file
    Run {
        /// The router file
        file: PathBuf,
    },
    /// Validate a router file and the files that it names, without DPDK or root
    Check {
        /// The router file
        file: PathBuf,
        /// Print its circuits and sites as JSON, as they were read
        #[arg(long)]
        json: bool,
    },
    /// List this machine's NICs, with driver, NUMA node and IOMMU group
    Devices {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check that this machine is ready for a router file, and print each cure
    Doctor {
        /// The router file
        file: PathBuf,
    },
    /// Set up, show or remove the kernel's path, which forwards while no router does
    #[command(subcommand)]
    FailOpen(fail_open::Command),
    /// Show a running router's counters and queues
    Stats(stats::Args),
    /// Show a running router's circuits and sites
    Subscribers(subscribers::Args),
    /// Have a running router read its file again, and keep its queued packets
    Reload(Socket),
    /// Change a running router's port, circuit or site, until the next reload
    Set(change::SetArgs),
    /// Watch a running router's rates, delays, drops and heaviest flows
    Top(top::Args),
    /// Write the packets that a port sends or drops to a pcapng file
    Capture(capture::Args),
    /// Send real Linux TCP through the real router, in namespaces of its own
    Lab(lab::Args),
    /// Run the lab's contests, and print each figure against its bound
    Contests(contests::Args),
    /// Run a scenario in the packet-level simulator
    Sim(sim::Args),
    /// Simulate the papers' experiments, and print paper against measured
    Papers(papers::Args),
    /// Check the simulator against ns-2, under DropTail and RED
    Ns2(ns2::Args),
    /// Measure forwarding speed beside DPDK's own programs
    Bench(bench::Args),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages, for a package
    #[command(hide = true)]
    Manual { directory: PathBuf },
}

/// Picks a running router.
#[derive(clap::Args)]
struct Socket {
    /// The router's control socket
    #[arg(long, default_value = RouterConfig::DEFAULT_SOCKET, value_name = "PATH")]
    socket: PathBuf,
}

impl Socket {
    fn client(&self) -> Client {
        Client::new(&self.socket)
    }
}

fn execute(command: Command) -> Result<ExitCode> {
    match command {
        Command::Init(args) => init::run(args)?,
        Command::Run { file } => run::run(&file)?,
        Command::Check { file, json } => check::check(&file, json)?,
        Command::Devices { json } => devices::run(json)?,
        Command::Doctor { file } => return doctor::run(&file),
        Command::FailOpen(command) => fail_open::run(&command)?,
        Command::Stats(args) => stats::run(&args)?,
        Command::Subscribers(args) => subscribers::run(&args)?,
        Command::Reload(socket) => change::reload(&socket)?,
        Command::Set(args) => change::set(&args)?,
        Command::Top(args) => top::run(&args, signals::stop_flag()?)?,
        Command::Capture(args) => capture::run(&args, signals::stop_flag()?)?,
        Command::Lab(args) => return lab::run(&args, signals::stop_flag()?),
        Command::Contests(args) => contests::run(&args, signals::stop_flag()?)?,
        Command::Sim(args) => sim::run(&args)?,
        Command::Ns2(args) => ns2::run(&args)?,
        Command::Papers(args) => papers::run(&args)?,
        Command::Bench(args) => bench::run(&args)?,
        Command::Completions { shell } => shipped::completions(shell)?,
        Command::Manual { directory } => shipped::manual(&directory)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    execute(Arguments::parse().command).unwrap_or_else(|error| {
        if error.is::<perf::lab::Interrupted>() {
            return ExitCode::from(INTERRUPTED);
        }
        eprintln!("error: {error:#}");
        let is_bad_input = error.is::<settings::Error>()
            || error.is::<control::Refused>()
            || error.is::<control::init::NotWritten>();
        if is_bad_input { ExitCode::from(BAD_INPUT) } else { ExitCode::FAILURE }
    })
}
