//! Writes a first router file for an ISP: a bridge of two interfaces that observes its subscribers.

mod changes;
mod dpdk_files;
mod interfaces;
mod router_file;
#[cfg(test)]
mod tests;
mod workers;

use std::path::{Path, PathBuf};

use aqm::Rate;

use self::changes::Changes;
use self::interfaces::End;
use self::router_file::RouterFile;
use crate::Error;
use crate::config::RouterConfig;
use crate::linux::HostInterface;
use crate::machine::Machine;

const CIRCUITS: &str = "ShapedDevices.csv";
const SITES: &str = "network.json";
const LIBREQOS: &str = "opt/libreqos/src";
const HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
    Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";
/// A little under the slower link, so that the queue forms here and not in a switch.
const PERCENT_OF_LINK: u64 = 95;

/// What to write. Whatever is `None` is worked out from the machine.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Request {
    /// The router file, which must not exist.
    pub file: PathBuf,
    /// The interface that faces the subscribers.
    pub lan: String,
    /// The interface that faces the Internet.
    pub wan: String,
    /// The rate towards the subscribers.
    pub download: Option<Rate>,
    /// The rate towards the Internet.
    pub upload: Option<Rate>,
    /// The workers' cores.
    pub workers: Option<Vec<usize>>,
    /// The circuits' file.
    pub subscribers: Option<PathBuf>,
    /// The sites' file.
    pub network: Option<PathBuf>,
    /// Whether DPDK takes the NICs from Linux, in place of sharing them by AF_XDP.
    pub vfio_pci: bool,
}

/// What [`write`] did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Written {
    /// One line for each file that was written or added to.
    pub changes: Vec<String>,
    /// One line for each choice that the operator should know of.
    pub notes: Vec<String>,
    /// The circuits' file that the router file names.
    pub subscribers: PathBuf,
}

/// Why nothing was written: the cause and its cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}\nnothing was written")]
pub struct NotWritten(Error);

/// Writes the router file and whatever it needs, or else leaves every file as it was.
pub fn write(request: &Request) -> Result<Written, NotWritten> {
    let interfaces = HostInterface::all().map_err(|error| {
        Error::new(format!("cannot list the interfaces: {error}"), "try again, as root")
    });
    interfaces.and_then(|all| Machine::this().init(request, &all)).map_err(NotWritten)
}

impl Machine {
    fn init(&self, request: &Request, interfaces: &[HostInterface]) -> Result<Written, Error> {
        let file = absolute(&request.file)?;
        if file.symlink_metadata().is_ok() {
            return Err(Error::new(
                format!("{} exists already", file.display()),
                "edit that file, move it away, or name another with --output",
            ));
        }
        let ends = self.ends(request, interfaces)?;
        let (rates, mut notes) = rates(request, &ends);
        let fastest = rates.iter().flatten().max().copied();
        let workers = request.workers.clone().unwrap_or_else(|| self.workers(&ends, fastest));

        let folder = file.parent().unwrap_or(&file);
        let mut changes = Changes::default();
        changes.create_folder(folder)?;
        let subscribers = match self.circuits_file(request, folder)? {
            Some(found) => {
                notes.push(format!("the circuits are those in {}", found.display()));
                found
            }
            None => {
                let new = folder.join(CIRCUITS);
                // It will hold customers' names and addresses.
                changes.create(&new, HEADER, 0o600, "a header, and no circuits yet")?;
                new
            }
        };
        let network = match &request.network {
            Some(named) => Some(existing(named, "--network")?),
            None => Some(subscribers.with_file_name(SITES)).filter(|beside| beside.is_file()),
        };
        notes.extend(network.iter().map(|it| format!("the sites are those in {}", it.display())));

        let network = network.map(|path| as_written(&path, folder)).transpose()?;
        let text = RouterFile {
            ends: &ends,
            rates,
            workers: &workers,
            subscribers: &as_written(&subscribers, folder)?,
            network: network.as_deref(),
            vfio_pci: request.vfio_pci,
        };
        changes.create(&file, &text.to_string(), 0o644, "the router file")?;
        // The subscribers' files are left to `check`: a bad export is no reason to write nothing.
        let config = RouterConfig::load_if(&file, |_| Ok(())).map_err(|error| {
            Error::new(format!("the router file would be wrong: {}", error.cause()), error.cure())
        })?;
        if request.vfio_pci {
            self.extend_dpdk_files(&ends, &config, &mut changes)?;
        }
        Ok(Written { changes: changes.keep(), notes, subscribers })
    }

    /// The file that was named, or else one beside the router file, or else LibreQoS's.
    fn circuits_file(&self, request: &Request, folder: &Path) -> Result<Option<PathBuf>, Error> {
        if let Some(named) = &request.subscribers {
            return existing(named, "--subscribers").map(Some);
        }
        let usual = [folder.join(CIRCUITS), self.path(LIBREQOS).join(CIRCUITS)];
        Ok(usual.into_iter().find(|path| path.is_file()))
    }
}

/// The rate of each end's port, and notes on them. With no rate, a port follows its link.
fn rates(request: &Request, ends: &[End; 2]) -> ([Option<Rate>; 2], Vec<String>) {
    let slower = ends[0].speed.zip(ends[1].speed).map(|(lan, wan)| lan.min(wan));
    let usual = slower.map(|speed| Rate(speed.0 / 100 * PERCENT_OF_LINK));
    let asked = [("download", request.download), ("upload", request.upload)];
    let notes = asked.iter().zip(ends).filter_map(|(&(way, rate), end)| match (rate, usual) {
        (Some(rate), _) => slower
            .filter(|&speed| speed < rate)
            .map(|speed| format!("the {way} rate, {rate}, is above the slower link's {speed}")),
        (None, Some(rate)) => Some(format!(
            "the {way} rate is {rate}, {PERCENT_OF_LINK}% of the slower link; \
             lower it if your upstream is slower still"
        )),
        (None, None) => Some(format!(
            "a link reports no speed, so the {way} rate will follow {}'s link; \
             set `egress.rate` if your upstream is slower",
            end.interface.name
        )),
    });
    (asked.map(|(_, rate)| rate.or(usual)), notes.collect())
}

fn absolute(path: &Path) -> Result<PathBuf, Error> {
    std::path::absolute(path).map_err(|error| {
        Error::new(format!("cannot use the path {path:?}: {error}"), "give it in full")
    })
}

fn existing(path: &Path, flag: &str) -> Result<PathBuf, Error> {
    if path.is_file() {
        return absolute(path);
    }
    Err(Error::new(
        format!("there is no file {}", path.display()),
        format!("correct the path, or leave {flag} out"),
    ))
}

/// A path as a router file in `folder` names it.
fn as_written(path: &Path, folder: &Path) -> Result<String, Error> {
    let text = path.strip_prefix(folder).unwrap_or(path).to_str().map(str::to_owned);
    text.ok_or_else(|| {
        Error::new(format!("the path {} is not UTF-8", path.display()), "rename the file")
    })
}
