//! The `[dashboard]` table.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use settings::Fault;

use super::listen::Listen;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    listen: Listen,
    password_file: Option<String>,
    /// Only so that it can be refused with its cure.
    password: Option<serde::de::IgnoredAny>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Dashboard {
    pub(crate) address: SocketAddr,
    pub(crate) password_file: Option<PathBuf>,
}

impl Table {
    /// Paths start at `folder`.
    pub(super) fn resolve(self, folder: &Path) -> Result<Dashboard, Fault> {
        const CURE: &str = "put a password in a file of its own, and name that in `password_file`";
        let address = self.listen.resolve(9782)?;
        let password_file = self.password_file.map(|path| folder.join(path));
        // Its place is the table's, since an error quotes its line.
        if self.password.is_some() {
            return Err(Fault::new(
                "listen",
                "a password does not belong in the router file",
                CURE,
            ));
        }
        match &password_file {
            None if !address.ip().is_loopback() => {
                let cause = format!(
                    "{address} would show the customers' names to other machines, with no password"
                );
                Err(Fault::new("listen", cause, CURE))
            }
            Some(path) if path.try_exists().is_ok_and(|exists| !exists) => Err(Fault::new(
                "password_file",
                format!("there is no file {}", path.display()),
                CURE,
            )),
            _ => Ok(Dashboard { address, password_file }),
        }
    }
}
