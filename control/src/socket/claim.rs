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
use nix::unistd::{AccessFlags, eaccess};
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

fn lock_path(socket: &Path) -> PathBuf {
    let mut path = socket.as_os_str().to_owned();
    path.push(".lock");
    path.into()
}

fn lock(file: &File, socket: &Path) -> Result<(), Error> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::new(
            format!("another router is running on the socket {}", socket.display()),
            "stop that one, or give this one its own `socket`",
        ),
        TryLockError::Error(error) => unusable(socket, &error),
    })
}

/// Whether a router that died has left its socket. Fails if something else has the path.
fn has_stale_socket(path: &Path) -> Result<bool, Error> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => Err(Error::new(
            format!("{} exists and is not a socket", path.display()),
            "set `socket` to another path",
        )),
        found => Ok(found.is_ok()),
    }
}

impl Claim {
    /// Fails if another router has the path. Clears away the socket of one that died.
    pub(crate) fn take(path: &Path) -> Result<Self, Error> {
        let fail = |error| unusable(path, &error);
        path.parent().map(fs::create_dir_all).transpose().map_err(fail)?;
        let file = File::options().append(true).create(true).mode(OWNER_ONLY).open(lock_path(path));
        let file = file.map_err(fail)?;
        lock(&file, path)?;
        if has_stale_socket(path)? {
            fs::remove_file(path).map_err(fail)?;
        }
        Ok(Self { path: path.to_owned(), _lock: file })
    }

    /// Fails where [`take`](Self::take) would, and makes no file.
    pub(crate) fn check(path: &Path) -> Result<(), Error> {
        let fail = |error| unusable(path, &error);
        match File::options().append(true).open(lock_path(path)) {
            Ok(file) => lock(&file, path)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(fail(error)),
        }
        let absolute = std::path::absolute(path).map_err(fail)?;
        if let Some(directory) = absolute.ancestors().skip(1).find(|place| place.exists()) {
            eaccess(directory, AccessFlags::W_OK | AccessFlags::X_OK)
                .map_err(|errno| fail(errno.into()))?;
        }
        has_stale_socket(path).map(drop)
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
