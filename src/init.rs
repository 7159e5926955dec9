//! `fairway init`.

use std::path::{Path, PathBuf};

use aqm::Rate;
use control::init::Request;

/// The file that the systemd unit runs.
const SERVICE_FILE: &str = "/etc/fairway/router.toml";

#[derive(clap::Args)]
pub struct Args {
    /// The interface that faces the subscribers
    lan: String,
    /// The interface that faces the Internet
    wan: String,
    /// The rate towards the subscribers, such as 2Gbit [default: 95% of the slower link]
    #[arg(long, value_name = "RATE")]
    download: Option<Rate>,
    /// The rate towards the Internet [default: 95% of the slower link]
    #[arg(long, value_name = "RATE")]
    upload: Option<Rate>,
    /// The workers' cores, such as 2,3 [default: one for each 5 Gbit/s, near the NICs]
    #[arg(long, value_name = "CORES", value_delimiter = ',')]
    workers: Option<Vec<usize>>,
    /// The circuits' file [default: the ShapedDevices.csv beside the router file, LibreQoS's, or a new one]
    #[arg(long, value_name = "FILE")]
    subscribers: Option<PathBuf>,
    /// The sites' file [default: the network.json beside the circuits' file, if there is one]
    #[arg(long, value_name = "FILE")]
    network: Option<PathBuf>,
    /// Give the NICs to DPDK at each boot, in place of AF_XDP. The kernel cannot then forward for it
    #[arg(long)]
    vfio_pci: bool,
    /// The router file to write, which must not exist
    #[arg(long, short, value_name = "FILE", default_value = SERVICE_FILE)]
    output: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut request = Request::default();
    (request.file, request.lan, request.wan) = (args.output, args.lan, args.wan);
    (request.download, request.upload) = (args.download, args.upload);
    (request.subscribers, request.network) = (args.subscribers, args.network);
    (request.workers, request.vfio_pci) = (args.workers, args.vfio_pci);
    let written = control::init::write(&request)?;

    let mut lines = written.changes;
    lines.extend(written.notes.iter().map(|note| format!("note: {note}")));
    if request.vfio_pci {
        lines.push(
            "note: with vfio-pci, nothing forwards while Fairway is down; see way-round.md".into(),
        );
    }
    lines.push("\nNext:".to_owned());
    let steps = next_steps(&request, &written.subscribers).into_iter();
    lines.extend(steps.zip(1..).map(|(step, number)| format!("  {number}. {step}")));
    crate::output::print(lines.join("\n"))
}

fn next_steps(request: &Request, subscribers: &Path) -> Vec<String> {
    let file = request.file.display();
    let mut steps = vec![format!("See that every subscriber is in {}", subscribers.display())];
    if request.vfio_pci {
        steps.push("Give the NICs to DPDK:  sudo systemctl restart dpdk".to_owned());
    }
    let start = match request.file == Path::new(SERVICE_FILE) {
        true => "systemctl start fairway".to_owned(),
        false => format!("fairway run {file}"),
    };
    steps.extend([
        format!("Check the machine:      sudo fairway doctor {file}"),
        format!("Start, and observe:     sudo {start}"),
        "Watch:                  sudo fairway subscribers, or the dashboard on port 9782"
            .to_owned(),
        format!("Shape:                  set observe = false in {file}, then sudo fairway reload"),
    ]);
    steps
}
