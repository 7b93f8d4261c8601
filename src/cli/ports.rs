//! What to tell someone whose branch cannot have its port.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use crate::bank::BranchId;

/// From here up, one system or another hands out ports by itself.
const FIRST_LENT: u16 = 32_768;

/// Where an address was given, and so where it can be changed.
#[derive(Clone, Copy)]
pub(super) enum Given {
    Flag(&'static str),
    InFile,
    ByBasePort,
}

/// The error, and if the port is taken, who may have it and the way out.
pub(super) fn cannot_listen(
    id: BranchId,
    address: SocketAddr,
    error: &io::Error,
    given: Given,
) -> String {
    let message = format!("branch {id} cannot listen on {address}: {error}");
    // Windows refuses a reserved port as forbidden.
    let is_reserved = cfg!(windows) && error.kind() == ErrorKind::PermissionDenied;
    if error.kind() != ErrorKind::AddrInUse && !is_reserved {
        return message;
    }
    let system = match (address.port() >= FIRST_LENT, std::env::consts::OS) {
        (false, _) => "",
        (true, "windows") => " Windows also reserves ports from 49152 up for Docker and WSL.",
        (true, "linux") => " Linux also lends ports from 32768 up to outgoing connections.",
        (true, _) => " The system also lends high ports to outgoing connections.",
    };
    let lower = if address.port() / 1_000 == 20 { 21_000 } else { 20_000 };
    let way_out = match given {
        Given::Flag(flag) => format!("give {flag} another port, below {FIRST_LENT}"),
        Given::InFile => {
            format!("give it another address in the file, with a port below {FIRST_LENT}")
        }
        Given::ByBasePort => format!("add --base-port {lower} to every branch and customer"),
    };
    format!(
        "{message}. Another program may have the port, or this branch may be running already.\
         {system} To move it, {way_out}"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_system_is_suspected_only_of_a_high_port_that_is_taken() {
        let told = |port, kind: ErrorKind| {
            let address = ([127, 0, 0, 1], port).into();
            cannot_listen(BranchId(1), address, &kind.into(), Given::ByBasePort)
        };
        let (default, moved) =
            (told(50_001, ErrorKind::AddrInUse), told(20_001, ErrorKind::AddrInUse));
        assert!(default.contains(" also ") && default.contains("--base-port 20000"), "{default}");
        assert!(!moved.contains(" also ") && moved.contains("--base-port 21000"), "{moved}");
        assert!(!told(50_001, ErrorKind::AddrNotAvailable).contains("--base-port"));
    }
}
