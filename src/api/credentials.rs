//! Where the certificates for mutual TLS come from.

use std::path::PathBuf;

use super::Error;
use crate::grpc::{Holder, Pem, Tls};

#[derive(Clone, Debug)]
pub(super) enum Credentials {
    Directory(PathBuf),
    Memory { authority: Pem, certificate: Pem, key: Pem },
}

impl Credentials {
    pub fn in_memory(authority: &[u8], certificate: &[u8], key: &[u8]) -> Self {
        Self::Memory {
            authority: Pem::new("the `authority` of tls_pem", authority),
            certificate: Pem::new("the `certificate` of tls_pem", certificate),
            key: Pem::new("the `key` of tls_pem", key),
        }
    }

    pub fn load(self, holder: Holder) -> Result<Tls, Error> {
        let loaded = match self {
            Self::Directory(directory) => Tls::load(&directory, holder),
            Self::Memory { authority, certificate, key } => {
                Tls::new(holder, authority, certificate, key)
            }
        };
        loaded.map_err(Error::invalid_from)
    }
}
