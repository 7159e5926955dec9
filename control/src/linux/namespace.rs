//! The router's own network namespace, named as `ip netns` names them.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use dataplane::Error;
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::statfs::{NSFS_MAGIC, statfs};

const DIRECTORY: &str = "/run/netns";
const OWN: &str = "/proc/thread-self/ns/net";
const NOTHING: Option<&str> = None;

pub(crate) struct Namespace(File);

fn is_same(one: impl AsRef<Path>, other: impl AsRef<Path>) -> bool {
    let identity = |path: &Path| fs::metadata(path).map(|found| (found.dev(), found.ino())).ok();
    identity(one.as_ref()).is_some_and(|one| Some(one) == identity(other.as_ref()))
}

/// Namespaces belong to a thread, so this keeps a move from the caller.
pub(crate) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| std::panic::resume_unwind(cause))
}

impl Namespace {
    /// Opens the namespace, and makes it first if it is missing.
    pub(crate) fn open(name: &str) -> Result<Self, Error> {
        let path = Path::new(DIRECTORY).join(name);
        if is_same(&path, OWN) || is_same(&path, "/proc/1/ns/net") {
            return Err(Error::new(
                format!("the namespace \"{name}\" is the host's own, which Fairway never changes"),
                "set `namespace` under [linux] to another name",
            ));
        }
        on_own_thread(|| open_or_make(&path)).map(Self).map_err(|error| {
            Error::new(
                format!("cannot make the network namespace \"{name}\": {error}"),
                "run as root (sudo fairway run FILE), in a container with --privileged, \
                 or set enabled = false under [linux]",
            )
        })
    }

    /// Opens the namespace if it is there.
    pub(crate) fn existing(name: &str) -> Result<Option<Self>, Error> {
        is_namespace(&Path::new(DIRECTORY).join(name)).then(|| Self::open(name)).transpose()
    }

    /// Runs `work` inside. What it opens stays there.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> io::Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            Ok(work())
        })
    }
}

fn is_namespace(path: &Path) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == NSFS_MAGIC)
}

fn open_or_make(path: &Path) -> io::Result<File> {
    if is_namespace(path) {
        return File::open(path);
    }
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_FS)?;
    if let Some(mounts) = mounts_of_master() {
        setns(mounts, CloneFlags::CLONE_NEWNS)?;
    }
    fs::create_dir_all(DIRECTORY)?;
    // `ip netns add` takes the same lock.
    let directory = File::open(DIRECTORY)?;
    directory.lock()?;
    if !is_namespace(path) {
        share_directory()?;
        File::create(path)?;
        mount(Some(OWN), path, NOTHING, MsFlags::MS_BIND, NOTHING)?;
    }
    File::open(path)
}

/// Makes the directory a shared mount, so that a name in it shows in every mount namespace.
fn share_directory() -> nix::Result<()> {
    let share =
        || mount(NOTHING, DIRECTORY, NOTHING, MsFlags::MS_SHARED | MsFlags::MS_REC, NOTHING);
    match share() {
        Err(Errno::EINVAL) => {
            mount(
                Some(DIRECTORY),
                DIRECTORY,
                NOTHING,
                MsFlags::MS_BIND | MsFlags::MS_REC,
                NOTHING,
            )?;
            share()
        }
        other => other,
    }
}

/// Under `ip netns exec`, our mounts only follow the caller's, and a name made here would be a
/// broken one there. This finds the caller's mount namespace.
fn mounts_of_master() -> Option<File> {
    let group = |process: &str, role: &str| {
        let mounts = fs::read_to_string(format!("/proc/{process}/mountinfo")).ok()?;
        let line = mounts.lines().rfind(|line| line.split(' ').nth(4) == Some(DIRECTORY))?;
        line.split(' ').find_map(|field| field.strip_prefix(role)).map(str::to_owned)
    };
    let parent = |process: &String| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().to_owned())
    };
    let master = group("self", "master:")?;
    let process = std::iter::successors(Some("self".to_owned()), parent).find(|process| {
        group(process, "shared:").as_ref() == Some(&master)
            && is_same(format!("/proc/{process}/root{DIRECTORY}"), DIRECTORY)
    })?;
    File::open(format!("/proc/{process}/ns/mnt")).ok()
}
