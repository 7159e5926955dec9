//! `fairway capture`.

mod pcapng;

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aqm::{Amount, Nanos};
use clap::value_parser;
use control::watch::{Capture, Captured};

use self::pcapng::Writer;

#[derive(clap::Args)]
pub struct Args {
    /// The port, by its name in the router file
    port: String,
    /// The pcapng file to write, or - for standard output
    file: PathBuf,
    /// Capture what the port drops, each with its reason as a comment, instead of what it sends
    #[arg(long)]
    dropped: bool,
    /// Stop before the file grows past this
    #[arg(long, default_value = "100MB", value_parser = bytes)]
    size: u64,
    /// Stop after this many packets
    #[arg(long, short, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Stop after this long
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
    /// Keep only the first bytes of each frame
    #[arg(long, short, default_value_t = 16_384, value_name = "BYTES", value_parser = value_parser!(u32).range(14..))]
    snap: u32,
    /// Overwrite the file if it exists
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    socket: crate::Socket,
}

fn bytes(text: &str) -> Result<u64, &'static str> {
    match text.parse() {
        Ok(Amount::Bytes(bytes)) if bytes >= 1000 => Ok(bytes),
        _ => Err("write a size of at least 1kB with its unit, such as 20MB"),
    }
}

#[derive(Default)]
struct Tally {
    packets: u64,
    missed: u64,
}

enum End {
    Asked,
    Size,
    RouterGone,
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<()> {
    // The router first, so that its refusal leaves the file as it was.
    let capture = args.socket.client().capture(&args.port, args.dropped, args.snap as usize)?;
    let mut file = BufWriter::with_capacity(1 << 18, create(args)?);
    let mut tally = Tally::default();
    let end = match copy(args, capture, &mut file, &mut tally, stop) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => End::Asked,
        end => end.with_context(|| format!("cannot write {}", args.file.display()))?,
    };
    eprintln!("{} packets captured, {} missed", tally.packets, tally.missed);
    match end {
        End::Asked => {}
        End::Size => eprintln!("the file is full; --size allows more"),
        End::RouterGone => bail!("the router ended the capture; the file holds all that came"),
    }
    Ok(())
}

fn create(args: &Args) -> Result<File> {
    if args.file.as_os_str() == "-" {
        ensure!(!io::stdout().is_terminal(), "pcapng is not text\ncure: pipe it to `tcpdump -r -`");
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    let (mut options, path) = (File::options(), args.file.display());
    // Packets are other people's, so only the owner may read them.
    options.write(true).create(true).truncate(true).create_new(!args.force).mode(0o600);
    match options.open(&args.file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{path} exists\ncure: name another file, or overwrite it with --force")
        }
        opened => opened.with_context(|| format!("cannot write {path}")),
    }
}

fn copy(
    args: &Args,
    mut capture: Capture,
    file: &mut impl Write,
    tally: &mut Tally,
    stop: &AtomicBool,
) -> io::Result<End> {
    let (start, mut writer) =
        (Instant::now(), Writer::new(file, &args.port, args.snap, args.size)?);
    let end = loop {
        let late = args.duration.is_some_and(|duration| start.elapsed() >= duration.into());
        if late || stop.load(Ordering::Relaxed) || Some(tally.packets) == args.count {
            break End::Asked;
        }
        match capture.read() {
            Ok(Captured::Packet { time, len, bytes, reason }) => {
                if !writer.add(Duration::from_nanos(time), len, bytes, reason)? {
                    break End::Size;
                }
                tally.packets += 1;
            }
            Ok(Captured::Missed(missed)) => {
                tally.missed += missed;
                writer.flush()?;
            }
            Err(_) => break End::RouterGone,
        }
    };
    writer.finish(tally.missed).map(|()| end)
}
