//! Changes to a running router: its file read anew, or single settings.

mod assign;
mod plans;

use std::sync::{Arc, Mutex, PoisonError};

use aqm::{EgressConfig, FlowPolicy};
use dataplane::{Dataplane, Error};
use serde::{Deserialize, Serialize};
use settings::Fault;
use store::Store;
use subscribers::Roster;

use crate::config::RouterConfig;
use crate::last_good;
use crate::monitor::Board;
use crate::network::Network;

/// The warnings of a load that are logged and returned. `fairway check` has them all.
const MAX_WARNINGS: usize = 50;

/// What a change that was accepted did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Applied {
    /// A line for each thing that changed.
    pub changes: Vec<String>,
    /// A line for each setting that cannot be met in full.
    pub warnings: Vec<String>,
}

/// Why a change was refused whole: the cause and its cure.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{0}\nnothing was changed")]
pub struct Refused(String);

/// How the router took a change.
pub type Verdict = Result<Applied, Refused>;

/// Makes one change at a time.
pub(crate) struct Changer {
    /// What is in effect.
    running: Mutex<RouterConfig>,
    dataplane: Arc<Dataplane>,
    network: Arc<Network>,
    board: Arc<Board>,
    store: Option<Arc<Store>>,
}

/// The first of a roster's warnings, and a line for the rest.
pub(crate) fn warnings_of(roster: &Roster) -> impl Iterator<Item = String> {
    let rest = roster.warnings.len().checked_sub(MAX_WARNINGS).filter(|&rest| rest > 0);
    let rest = rest.map(|rest| format!("and {rest} more, which `fairway check` lists"));
    roster.warnings.iter().take(MAX_WARNINGS).map(ToString::to_string).chain(rest)
}

impl Changer {
    pub(crate) fn new(
        config: &RouterConfig,
        dataplane: Arc<Dataplane>,
        network: Arc<Network>,
        board: Arc<Board>,
        store: Option<Arc<Store>>,
    ) -> Self {
        let running = Mutex::new(RouterConfig { roster: None, ..config.clone() });
        Self { running, dataplane, network, board, store }
    }

    /// Makes the router what its file now says, and logs the outcome.
    pub(crate) fn reload(&self) -> Result<Verdict, Error> {
        let outcome = self.follow_file();
        pages::trim_heap();
        match &outcome {
            Ok(Ok(Applied { changes, warnings })) => {
                let changes = if changes.is_empty() { "no change" } else { &changes.join("; ") };
                tracing::info!("reloaded: {changes}");
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            }
            Ok(Err(refused)) => {
                tracing::error!("reload refused: {refused}");
                if let Some(all) = &mut self.board.write().circuits {
                    (all.refused_loads, all.refusal) =
                        (all.refused_loads + 1, Some(refused.0.clone()));
                }
            }
            Err(error) => tracing::error!("reload failed: {error}"),
        }
        outcome
    }

    fn follow_file(&self) -> Result<Verdict, Error> {
        let running = &mut *self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let read = self.read_file(running).and_then(|new| Ok((self.read_roster(&new)?, new)));
        let (roster, new) = match read {
            Ok(both) => both,
            Err(refused) => return Ok(Err(refused)),
        };
        let mut applied = Applied::default();
        // Routes go first, since only they can still be refused: by Linux. Even unchanged ones are
        // passed on, so that a reload puts back what Linux has dropped.
        if let Err(error) = self.network.set_statics(new.statics.clone()) {
            self.network.set_statics(running.statics.clone())?;
            return Ok(Err(Refused(error.to_string())));
        }
        if new.statics != running.statics {
            let (routes, neighbors) = (new.statics.routes.len(), new.statics.neighbors.len());
            applied.changes.push(format!("routes: {routes}, neighbours: {neighbors}"));
            running.statics = new.statics;
        }
        // Observing starts before all else and ends after, so that no new setting touches a packet.
        if let Some(all) = new.subscribers.as_ref().filter(|all| all.is_observing)
            && self.board.follow_observe(&self.dataplane, all)?
        {
            applied.changes.push("subscribers: only observed".to_owned());
        }
        for (index, (port, written)) in new.ports.into_iter().zip(new.origin.port).enumerate() {
            self.reconfigure(running, index, (port.egress, written.egress), &mut applied)?;
        }
        if let Some((roster, all)) = roster.zip(new.subscribers) {
            self.apply_roster(roster, all.unknown, &mut applied)?;
            if !all.is_observing && self.board.follow_observe(&self.dataplane, &all)? {
                applied.changes.push("subscribers: shaped".to_owned());
            }
            if running.subscribers.as_ref().is_some_and(|it| it.policy != all.policy) {
                self.dataplane.set_flow_policy(all.policy)?;
                let FlowPolicy { target, max_target, .. } = all.policy;
                applied.changes.push(format!("circuits' target: {target} to {max_target}"));
            }
            running.subscribers = Some(all);
        }
        Ok(Ok(applied))
    }

    fn read_roster(&self, config: &RouterConfig) -> Result<Option<Roster>, Refused> {
        let Some(all) = &config.subscribers else { return Ok(None) };
        // Shared, so that the board is not held while the files are read.
        let running = self.board.read().circuits.as_ref().map(|all| all.placement.share_roster());
        let roster = running.unwrap_or_default().read_again(&all.files);
        roster.map(Some).map_err(|refusal| Refused(refusal.first(MAX_WARNINGS).to_string()))
    }

    fn apply_roster(
        &self,
        roster: Roster,
        unknown: subscribers::Unknown,
        applied: &mut Applied,
    ) -> Result<(), Error> {
        applied.warnings.extend(warnings_of(&roster));
        let mut state = self.board.write();
        let rule = state.circuits.as_ref().map(|all| all.placement.unknown());
        let changes = state.apply(roster, unknown).unwrap_or_default();
        let addresses = state.circuits.as_ref().map(|all| all.placement.addresses().clone());
        if let Some((store, all)) = self.store.as_ref().zip(state.circuits.as_ref()) {
            last_good::save(store, all.placement.share_roster());
        }
        drop(state);
        for (kind, [added, changed, removed]) in
            [("circuits", changes.circuits), ("sites", changes.sites)]
        {
            if added + changed + removed > 0 {
                applied
                    .changes
                    .push(format!("{kind}: {added} added, {changed} changed, {removed} removed"));
            }
        }
        applied.changes.extend((rule != Some(unknown)).then(|| "unknown addresses".to_owned()));
        let addresses = addresses.filter(|_| changes.has_new_addresses);
        addresses.map_or(Ok(()), |addresses| self.dataplane.readdress(&addresses, &changes.losers))
    }

    /// Gives a circuit or a site other rates. Returns whether there is one called `name`.
    fn set_plans(&self, name: &str, assignments: &[String]) -> Result<bool, Error> {
        let state = &mut *self.board.write();
        let Some(all) = &mut state.circuits else { return Ok(false) };
        let Some(member) = plans::find(all, name)? else { return Ok(false) };
        let plans = plans::assign(all.placement.roster(), member, assignments)?;
        all.placement.set(member, plans);
        Ok(true)
    }

    fn read_file(&self, running: &RouterConfig) -> Result<RouterConfig, Refused> {
        let path = &running.origin.path;
        // Opening a pipe could wait for ever.
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Refused(format!(
                "{} is not a regular file, so it cannot be read again\ncure: start the router from one",
                path.display()
            )));
        }
        let check = |new: &RouterConfig| {
            running.can_become(new)?;
            new.ports.iter().enumerate().try_for_each(|(index, port)| {
                let checked = self.check(index, &port.egress);
                checked.map_err(|fault| fault.below(format!("port[{index}].egress")))
            })
        };
        RouterConfig::load_if(path, check).map_err(|error| Refused(error.to_string()))
    }

    /// Applies `assignments`, each `KEY=VALUE`, to the port, the circuit or the site called `name`.
    pub(crate) fn set(&self, name: &str, assignments: &[String]) -> Result<Verdict, Error> {
        let running = &mut *self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let names: Vec<_> = running.ports.iter().map(|port| port.name.as_str()).collect();
        let Some(port) = names.iter().position(|known| *known == name) else {
            let mut cure = settings::suggest(name, &names);
            let mut kinds = "port";
            if running.subscribers.is_some() {
                (kinds, cure) = (
                    "port, circuit or site",
                    "give a port's name, a circuit's ID or a site's name".into(),
                );
            }
            return Ok(match self.set_plans(name, assignments) {
                Ok(true) => Ok(Applied::default()),
                Ok(false) => Err(Refused(format!("there is no {kinds} {name:?}\ncure: {cure}"))),
                Err(error) => Err(Refused(error.to_string())),
            });
        };
        let written = &running.origin.port[port].egress;
        let new = match assign::all(written, assignments, |config| self.check(port, config)) {
            Ok(new) => new,
            Err(error) => return Ok(Err(Refused(error.to_string()))),
        };
        let mut applied = Applied::default();
        self.reconfigure(running, port, new, &mut applied)?;
        // Not at `info`, since a script may do this ten times a second.
        tracing::debug!("set on port {name:?}: {assignments:?}");
        Ok(Ok(applied))
    }

    fn check(&self, port: usize, config: &EgressConfig) -> Result<(), Fault> {
        let link = self.dataplane.link_with(port, config);
        link.map(drop)
    }

    /// Gives a port settings that have passed their check, unless it has them already.
    fn reconfigure(
        &self,
        running: &mut RouterConfig,
        index: usize,
        (config, written): (EgressConfig, toml::Table),
        applied: &mut Applied,
    ) -> Result<(), Error> {
        let port = &mut running.ports[index];
        let name = &port.name;
        if config != port.egress {
            let link = (self.dataplane.link_with(index, &config))
                .map_err(|invalid| Error::from(invalid).on_port(name))?;
            self.dataplane.reconfigure(index, &config).map_err(|error| error.on_port(name))?;
            let (rate, discipline) = (link.rate(), config.discipline());
            applied.changes.push(format!("port {name:?}: {rate}/s, {discipline}"));
            let [before, reason] =
                [&port.egress, &config].map(|config| self.dataplane.needs_one_owner(index, config));
            if let Some(reason) = reason.filter(|_| before.is_none()) {
                applied.warnings.push(format!("port {name:?} now has one owner, since {reason}"));
            }
            let (wanted, buffers) = (link.full_frames(), self.dataplane.buffers_for(index));
            if wanted > buffers {
                applied.warnings.push(format!(
                    "port {name:?}: `limit` needs {wanted} buffers, and the queue has {buffers}; \
                     for more, restart the router with these settings in its file"
                ));
            }
            port.egress = config;
        }
        running.origin.port[index].egress = written;
        Ok(())
    }
}
