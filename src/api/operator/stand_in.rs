//! An empty branch that runs in the operator's process, to leave the bank in a dead one's name.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Operator, Survey};
use crate::api::Error;
use crate::api::bank::read_file;
use crate::api::credentials::Credentials;
use crate::bank::{BankConfig, BranchId, Settings, Withdrawals};
use crate::grpc::{Holder, Routes, Server, Setup, Tls, issue_branch_certificate};
use crate::history::Recorder;

impl Operator {
    /// What a stand-in proves itself with: the branch's own certificate, or else a new one.
    pub(super) fn stand_in_tls(&self, id: BranchId) -> Result<Option<Tls>, Error> {
        let Some(directory) = &self.tls else { return Ok(None) };
        let authority = std::fs::read(directory.join("ca.pem")).unwrap_or_default();
        let credentials = match issue_branch_certificate(directory, id, "") {
            Ok([(_, certificate), (_, key)]) => {
                Credentials::in_memory(&authority, certificate.as_bytes(), key.as_bytes())
            }
            Err(_) if directory.join(format!("branch-{id}.key")).exists() => {
                Credentials::Directory(directory.clone())
            }
            Err(why) => {
                return Err(Error::invalid(format!(
                    "to retire the dead branch {id} needs ca.key, or its own certificate and key: {why}"
                )));
            }
        };
        credentials.load(Holder::Branch(id)).map(Some)
    }

    /// Starts a stand-in for each of these branches. They know each other's ports, and no peer does.
    pub(super) async fn stand_in(
        &self,
        dead: &BTreeSet<BranchId>,
        survey: &Survey,
    ) -> Result<Vec<Server>, Error> {
        let scenario = read_file(&self.file)?;
        let rules = scenario.settings.rules();
        let mut addresses = survey.client.routes.addresses();
        // The branches may have had this from a flag.
        let has_rights = survey.up().any(|(_, report)| report.rights.is_some());
        let config = BankConfig {
            branches: addresses.keys().copied().collect(),
            withdrawals: if has_rights { Withdrawals::Escrow } else { Withdrawals::Local },
            ..rules.config(&scenario)
        };
        addresses.retain(|id, _| !dead.contains(id));
        let (mut servers, mut all_routes) = (Vec::new(), Vec::new());
        for &id in dead {
            let routes = Routes::new(addresses.clone(), self.stand_in_tls(id)?).of_bank(rules.bank);
            all_routes.push(routes.clone());
            let setup = Setup {
                id,
                config: config.clone(),
                settings: Settings { delay: Duration::ZERO, copies: 1, ..rules.settings() },
                founding: None,
                data_dir: None,
                listen: (Ipv4Addr::LOCALHOST, 0).into(),
                metrics: None,
                routes,
                recorder: Recorder::default(),
            };
            let server = Server::start(setup).await.map_err(|it| Error::cannot_start(id, it))?;
            addresses.insert(id, server.address.to_string());
            servers.push(server);
        }
        all_routes.iter().for_each(|routes| routes.set_addresses(addresses.clone()));
        Ok(servers)
    }
}
