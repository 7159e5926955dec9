//! The keys about the machine: socket, state folder, cores, namespace and DPDK's arguments.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use settings::Fault;
use store::Store;

use super::values::{at, each, refuse};
use super::{Port, RouterConfig};
use crate::machine::Machine;

const MAX_WORKERS: usize = 64;
const MAX_EAL_ARGS: usize = 256;
const MAX_NAMESPACE_BYTES: usize = 64;
/// `sun_path`, less the terminator.
const MAX_SOCKET_BYTES: usize = 107;

/// Read once: threads are pinned later, and a reload must come to the same default.
static ALLOWED_CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
});

pub(super) fn socket(path: Option<String>) -> Result<PathBuf, Fault> {
    let path = path.unwrap_or_else(|| RouterConfig::DEFAULT_SOCKET.to_owned());
    let cure = format!("use a path such as \"{}\"", RouterConfig::DEFAULT_SOCKET);
    at("socket", || match path.len() {
        length if length > MAX_SOCKET_BYTES => refuse(
            format!("the socket's path has {length} bytes, and Linux allows {MAX_SOCKET_BYTES}"),
            cure,
        ),
        _ if path.is_empty() || path.ends_with('/') || path.contains(char::is_control) => {
            refuse(format!("\"{path}\" is not the path of a file"), cure)
        }
        _ => Ok(path.into()),
    })
}

/// A relative path starts at `folder`. Whether the path can be used is for the running router to find.
pub(super) fn state(path: Option<String>, folder: &Path) -> Result<Option<PathBuf>, Fault> {
    at("state", || match path {
        None => Ok(Store::default_folder()),
        Some(path) if path.trim().is_empty() || path.contains(char::is_control) => refuse(
            format!("{path:?} is not the path of a folder"),
            "use a path such as \"/var/lib/fairway\", or remove the key",
        ),
        Some(path) => Ok(Some(folder.join(path))),
    })
}

pub(super) fn workers(cores: Option<Vec<usize>>, ports: &[Port]) -> Result<Vec<usize>, Fault> {
    let machine = Machine::this();
    let default = machine.default_worker(ports, &ALLOWED_CORES);
    let Some(cores) = cores else { return Ok(vec![default]) };
    if cores.is_empty() {
        let cure = format!("list at least one core, as in workers = [{default}]");
        return Err(Fault::new("workers", "there are no workers", cure));
    }
    // Not this process's affinity, which leaves out the isolated cores that suit workers best.
    let online = machine.cores("cpu/online");
    let mut seen = Vec::new();
    each("workers", &cores, (MAX_WORKERS, "workers"), |&core| {
        if !online.is_empty() && !online.contains(&core) {
            let list = machine.text("sys/devices/system/cpu/online").unwrap_or_default();
            return refuse(
                format!("this machine has no core {core} online"),
                format!("choose among the cores {list}"),
            );
        }
        if seen.contains(&core) {
            return refuse(format!("core {core} is listed twice"), "give each worker its own core");
        }
        seen.push(core);
        Ok(core)
    })
}

/// Whether `name` is safe as a file name and as an argument of `ip`.
pub(super) fn is_linux_name(name: &str, max_bytes: usize) -> bool {
    (1..=max_bytes).contains(&name.len())
        && !name.starts_with(['-', '.'])
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

pub(super) fn check_namespace(name: &str) -> Result<(), Fault> {
    if is_linux_name(name, MAX_NAMESPACE_BYTES) {
        return Ok(());
    }
    Err(Fault::new(
        "linux.namespace",
        format!("\"{name}\" cannot name a network namespace"),
        format!("use 1 to {MAX_NAMESPACE_BYTES} letters, digits, _, - or ., with no - or . first"),
    ))
}

pub(super) fn check_eal_args(args: &[String], ports: &[Port]) -> Result<(), Fault> {
    const CORES: &[&str] = &["-l", "-c", "--lcores", "--main-lcore"];
    const DEVICES: &[&str] = &["-a", "-b", "-w", "--allow", "--block", "--vdev"];
    let pci_port = ports.iter().find(|port| port.device.has_nic());
    each("eal.args", args, (MAX_EAL_ARGS, "EAL arguments"), |arg| {
        let option = arg.split(['=', ' ']).next().unwrap_or(arg);
        let among = |options: &[&str]| options.iter().any(|own| spells(option, own));
        let taken = format!("Fairway sets what {option} would set");
        if among(CORES) {
            refuse(taken, "remove it, and list the cores in `workers`")
        } else if among(DEVICES) {
            refuse(taken, "remove it, and name each device in the `device` of its port")
        } else if let Some(port) = pci_port.filter(|_| option == "--no-pci") {
            refuse(format!("--no-pci hides the device of port \"{}\"", port.name), "remove it")
        } else if arg.contains(char::is_control) {
            refuse("an EAL argument has a control character in it", "remove the character")
        } else if let Some(value) =
            arg[option.len()..].strip_prefix(' ').filter(|_| arg.starts_with('-'))
        {
            refuse(
                format!("\"{arg}\" is two arguments in one"),
                format!("write \"{option}\", \"{}\"", value.trim()),
            )
        } else {
            Ok(())
        }
    })
    .map(drop)
}

/// As getopt reads it: a long option may be cut short, and a short one may have its value attached.
fn spells(written: &str, option: &str) -> bool {
    if option.starts_with("--") {
        written.len() > 3 && option.starts_with(written)
    } else {
        written.starts_with(option)
    }
}
