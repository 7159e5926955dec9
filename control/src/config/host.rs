//! The keys about the machine: socket, cores, namespace and DPDK's arguments.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::LazyLock;

use settings::Fault;

use super::values::{at, each, refuse};
use super::{Device, Port, RouterConfig};
use crate::host::Machine;

const MOST_WORKERS: usize = 64;
const MOST_EAL_ARGS: usize = 256;
const MOST_NAMESPACE_BYTES: usize = 64;
/// `sun_path`, less the terminator.
const MOST_SOCKET_BYTES: usize = 107;

/// Read once: threads are pinned later, and a reload must come to the same default.
static ALLOWED_CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
});

pub(super) fn socket(path: Option<String>) -> Result<PathBuf, Fault> {
    let path = path.unwrap_or_else(|| RouterConfig::DEFAULT_SOCKET.to_owned());
    let cure = format!("use a path such as \"{}\"", RouterConfig::DEFAULT_SOCKET);
    at("socket", || match path.len() {
        length if length > MOST_SOCKET_BYTES => refuse(
            format!("the socket's path has {length} bytes, and Linux allows {MOST_SOCKET_BYTES}"),
            cure,
        ),
        _ if path.is_empty() || path.ends_with('/') || path.contains(char::is_control) => {
            refuse(format!("\"{path}\" is not the path of a file"), cure)
        }
        _ => Ok(path.into()),
    })
}

pub(super) fn workers(cores: Option<Vec<usize>>, ports: &[Port]) -> Result<Vec<usize>, Fault> {
    let default = Machine::this().default_worker(ports, &ALLOWED_CORES);
    let Some(cores) = cores else { return Ok(vec![default]) };
    if cores.is_empty() {
        let cure = format!("list at least one core, as in workers = [{default}]");
        return Err(Fault::new("workers", "there are no workers", cure));
    }
    // Not this process's affinity, which leaves out the isolated cores that suit workers best.
    let online = std::fs::read_to_string("/sys/devices/system/cpu/online")
        .unwrap_or_else(|_| format!("0-{default}"));
    let mut seen = Vec::new();
    each("workers", &cores, (MOST_WORKERS, "workers"), |&core| {
        if !core_ranges(&online).any(|range| range.contains(&core)) {
            return refuse(
                format!("this machine has no core {core} online"),
                format!("choose among the cores {}", online.trim()),
            );
        }
        if seen.contains(&core) {
            return refuse(format!("core {core} is listed twice"), "give each worker its own core");
        }
        seen.push(core);
        Ok(core)
    })
}

/// Reads the kernel's list form: `0-3,8`.
pub(crate) fn core_ranges(list: &str) -> impl Iterator<Item = RangeInclusive<usize>> {
    list.trim().split(',').filter_map(|range| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse().ok()?..=last.parse().ok()?)
    })
}

/// Whether `name` is safe as a file name and as an argument of `ip`.
pub(super) fn is_linux_name(name: &str, most_bytes: usize) -> bool {
    (1..=most_bytes).contains(&name.len())
        && !name.starts_with(['-', '.'])
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

pub(super) fn check_namespace(name: &str) -> Result<(), Fault> {
    if is_linux_name(name, MOST_NAMESPACE_BYTES) {
        return Ok(());
    }
    Err(Fault::new(
        "linux.namespace",
        format!("\"{name}\" cannot name a network namespace"),
        format!("use 1 to {MOST_NAMESPACE_BYTES} letters, digits, _, - or ., with no - or . first"),
    ))
}

pub(super) fn check_eal_args(args: &[String], ports: &[Port]) -> Result<(), Fault> {
    const CORES: &[&str] = &["-l", "-c", "--lcores", "--main-lcore"];
    const DEVICES: &[&str] = &["-a", "-b", "-w", "--allow", "--block", "--vdev"];
    let pci_port = ports.iter().find(|port| matches!(port.device, Device::Pci { .. }));
    each("eal.args", args, (MOST_EAL_ARGS, "EAL arguments"), |arg| {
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
