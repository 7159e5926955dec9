//! The `listen` key of `[metrics]` and `[dashboard]`.

use std::net::{Ipv4Addr, SocketAddr};

use settings::Fault;

/// A port, or an address with a port.
#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "expected a port, or an address and port in quotes")]
pub(super) enum Listen {
    Number(i64),
    Text(String),
}

impl Listen {
    /// A port alone means loopback. An error shows the `usual` one.
    pub(super) fn resolve(self, usual: u16) -> Result<SocketAddr, Fault> {
        let text = match self {
            Self::Number(port) => port.to_string(),
            Self::Text(text) => text,
        };
        let cure = format!(
            "write {usual} for loopback, or \"0.0.0.0:{usual}\" or \"[::]:{usual}\" for every address"
        );
        let refuse = |cause| Fault::new("listen", cause, &cure);
        if text.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok()) {
            return Err(refuse(format!("{text:?} could mean loopback or every address")));
        }
        let port = text.strip_prefix("localhost:").unwrap_or(&text).parse::<u16>();
        let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        (address.ok().filter(|address: &SocketAddr| address.port() != 0)).ok_or_else(|| {
            refuse(format!("{text:?} is not a port from 1 to 65535, or an IP address with one"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_meant_unless_an_address_is_given() {
        let read = |text: &str| Listen::Text(text.to_owned()).resolve(1).map(|at| at.to_string());
        assert_eq!(Listen::Number(9781).resolve(1).unwrap().to_string(), "127.0.0.1:9781");
        assert_eq!(read("localhost:9781").unwrap(), "127.0.0.1:9781");
        assert_eq!(read("[2001:db8::1]:80").unwrap(), "[2001:db8::1]:80");
        for wrong in [":9781", "0", "65536", "198.18.0.1", "", "router:80"] {
            assert!(read(wrong).is_err(), "{wrong}");
        }
    }
}
