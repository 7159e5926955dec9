//! The right to a socket's path. It is a lock that the kernel holds, so it ends with the process.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use dataplane::Error;
use nix::sys::socket::{
    AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, listen, socket,
};
use socket2::Socket;

const OWNER_ONLY: u32 = 0o600;

pub(crate) struct Claim {
    path: PathBuf,
    _lock: File,
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::new(
        format!("cannot make the control socket {}: {error}", path.display()),
        "run as root (sudo fairway run FILE), or set `socket` to a path that this user may write",
    )
}

impl Claim {
    /// Fails if another router has the path. Clears away the socket of one that died.
    pub(crate) fn take(path: &Path) -> Result<Self, Error> {
        let fail = |error| unusable(path, &error);
        path.parent().map(fs::create_dir_all).transpose().map_err(fail)?;
        let mut lock_path = path.as_os_str().to_owned();
        lock_path.push(".lock");
        let lock = File::options()
            .append(true)
            .create(true)
            .mode(OWNER_ONLY)
            .open(lock_path)
            .map_err(fail)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::new(
                format!("another router is running on the socket {}", path.display()),
                "stop that one, or give this one its own `socket`",
            ),
            TryLockError::Error(error) => fail(error),
        })?;
        match fs::symlink_metadata(path) {
            Ok(found) if found.file_type().is_socket() => fs::remove_file(path).map_err(fail)?,
            Ok(_) => {
                let cause = format!("{} exists and is not a socket", path.display());
                return Err(Error::new(cause, "set `socket` to another path"));
            }
            Err(_) => {}
        }
        Ok(Self { path: path.to_owned(), _lock: lock })
    }

    pub(super) fn listen(&self) -> Result<Socket, Error> {
        let open = || -> io::Result<Socket> {
            let fd = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
            bind(fd.as_raw_fd(), &UnixAddr::new(&self.path)?)?;
            // Before listening, so that nobody else can ever connect.
            fs::set_permissions(&self.path, fs::Permissions::from_mode(OWNER_ONLY))?;
            listen(&fd, Backlog::MAXCONN)?;
            Ok(fd.into())
        };
        open().map_err(|error| unusable(&self.path, &error))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // The lock file stays: removing it would let two routers lock two different files.
        let _ = fs::remove_file(&self.path);
    }
}
