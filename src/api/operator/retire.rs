//! Retiring branches, and the guards against doing so to one that is only cut off.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Operator, PERIOD, Survey, file, unavailable};
use crate::api::{BranchState, Error};
use crate::bank::roster::{Change, Stage, may_be_a_split};
use crate::bank::{BranchId, Reach, SHARED, name_branches};
use crate::grpc::{Server, StatusReport};
use crate::wire::Insight;

/// Each branch asks one peer a second, and then gives it about this long to answer.
const TO_FALL_SILENT: Duration = Duration::from_secs(3);
/// How long a retirement may stand still.
const STANDSTILL: Duration = Duration::from_secs(60);
const SILENT: &str = "has stopped answering. Start it, or if it is gone, retire it as a dead one";

impl Operator {
    /// Takes branches out of the bank and out of the file, and returns once they have left.
    ///
    /// A live one hands over its rights and stops. For a dead one this process stands in, and gives
    /// its rights to the others: a write that only its disk held is lost, and its data directory is
    /// of no more use. Every branch that is not named must be up.
    pub async fn retire(&self, branches: &[BranchId]) -> Result<(), Error> {
        let mut survey = self.survey().await?;
        if let Some(unknown) = branches.iter().find(|id| !survey.roster.contains_key(id)) {
            return Err(Error::invalid(format!("the bank has no branch {unknown}")));
        }
        let mut leaving: BTreeSet<_> = branches.iter().copied().collect();
        leaving.retain(|id| survey.roster[id].stage < Stage::Left);
        if !leaving.is_empty() {
            survey.check_all_up(|id| leaving.contains(&id), |down| {
                format!(
                    "a branch can leave only with the word of all others: start {down}, or, if gone \
                     for good, retire it in the same command"
                )
            })?;
            let dead = self.find_dead(&mut survey, &leaving).await?;
            dead.iter().try_for_each(|id| self.stand_in_tls(*id).map(drop))?;
            let mut after = survey.roster.clone();
            after.extend(leaving.iter().map(|id| (*id, Stage::Left.into())));
            if after.values().any(|entry| entry.stage < Stage::Left) {
                file::check(&self.file, &after)?;
            }
            survey.make(&Change::Dismiss { branches: leaving.clone() }).await?;
            self.see_out(&leaving, &dead, &mut survey).await?;
        }
        file::update(&self.file, &survey.roster)
    }

    /// Those of the branches that need a stand-in, if it is safe to give them one.
    async fn find_dead(
        &self,
        survey: &mut Survey,
        leaving: &BTreeSet<BranchId>,
    ) -> Result<BTreeSet<BranchId>, Error> {
        let dead: BTreeSet<_> = survey.down().filter(|id| leaving.contains(id)).collect();
        if self.is_forced {
            return Ok(dead);
        }
        let refuse = |why: String| Err(Error::invalid(format!("{why}. Nothing was changed")));
        for id in &dead {
            if let Some(Err(status)) = survey.reports.get(id)
                && !matches!(
                    status.state,
                    BranchState::Down | BranchState::Silent | BranchState::Foreign
                )
            {
                return refuse(format!(
                    "branch {id} is {}: wait until it is up, or stop it",
                    status.state
                ));
            }
        }
        let has_served = |id: &&BranchId| survey.roster[id].stage != Stage::Joining;
        let (gone, up) = (dead.iter().filter(has_served).count(), survey.up().count());
        if may_be_a_split(gone, up) {
            return refuse(format!(
                "half of the bank or more does not answer, and may be serving customers beyond a \
                 partition. If you have made sure that {} will never run again, force it",
                name_branches(dead)
            ));
        }
        let deadline =
            Instant::now() + TO_FALL_SILENT + Duration::from_secs(survey.roster.len() as u64);
        loop {
            let reached = dead.iter().find_map(|id| {
                let mut up = survey.up();
                let reaches = |(_, it): &(_, &StatusReport)| {
                    it.insight.roster.get(id).is_some_and(|(_, reach)| *reach == Reach::Answers)
                };
                Some((up.find(reaches)?.0, *id))
            });
            match reached {
                None => return Ok(dead),
                Some((peer, id)) if Instant::now() >= deadline => {
                    return refuse(format!(
                        "branch {id} does not answer here, but branch {peer} still reaches it. Stop \
                         it, or mend its address in the file"
                    ));
                }
                Some(_) => sleep(PERIOD).await,
            }
            survey.refresh(|id| !dead.contains(&id)).await;
        }
    }

    /// Waits until every branch that stays knows that these have left.
    async fn see_out(
        &self,
        leaving: &BTreeSet<BranchId>,
        dead: &BTreeSet<BranchId>,
        survey: &mut Survey,
    ) -> Result<(), Error> {
        let (mut stand_ins, mut restart_at) = (Vec::new(), Instant::now());
        let (mut said, mut moved) = (BTreeMap::new(), (Instant::now(), Vec::new()));
        loop {
            // Another operator's stand-in may have replaced ours, and then have been killed.
            let waiting = &survey.down().collect::<BTreeSet<_>>() & dead;
            if stand_ins.iter().filter(|it: &&Server| it.is_running()).count() >= waiting.len() {
                restart_at = Instant::now() + TO_FALL_SILENT.mul_f64(1.0 + 2.0 * fastrand::f64());
            } else if restart_at <= Instant::now() {
                stand_ins = self.stand_in(&waiting, survey).await?;
            }
            survey.refresh(|id| !dead.contains(&id)).await;

            let mut figures = Vec::new();
            for id in leaving {
                let stand_in = match stand_ins.iter().find(|server| server.id == *id) {
                    Some(server) => server.status(&SHARED).await,
                    None => None,
                };
                let report = survey.reports.get(id).and_then(|report| report.as_ref().ok());
                let rights = (stand_in.as_ref().map(|status| status.all_rights))
                    .or(report.map(|report| report.insight.all_rights));
                let news = match (survey.roster[id].stage, rights) {
                    (Stage::Left, _) => "has left".into(),
                    _ if stand_in.as_ref().is_some_and(|status| status.recovering) => {
                        "is dead, and a stand-in is recovering its rights".into()
                    }
                    (Stage::Leaving, Some(rights)) => {
                        format!("is leaving, with the rights to {rights}")
                    }
                    (_, Some(_)) => "is turning new sessions away".into(),
                    (_, None) => continue,
                };
                figures.push((news.clone(), stand_in.map(|status| status.downloaded)));
                if said.insert(*id, news.clone()).as_ref() != Some(&news) {
                    (self.progress)(&format!("Branch {id} {news}"));
                }
            }
            let knows = |roster: &Insight, id| {
                roster.roster.get(id).is_some_and(|(entry, _)| entry.stage == Stage::Left)
            };
            let is_whole = survey.down().all(|id| survey.roster[&id].stage != Stage::Member);
            let is_known = |id| is_whole && survey.up().all(|(_, it)| knows(&it.insight, id));
            if leaving.iter().all(|id| survey.roster[id].stage == Stage::Left && is_known(id)) {
                return Ok(());
            }
            let is_missed = |id: &_| !dead.contains(id) && moved.0.elapsed() >= TO_FALL_SILENT;
            for id in survey.down().filter(is_missed) {
                if said.insert(id, SILENT.into()).is_none_or(|last| last != SILENT) {
                    (self.progress)(&format!("Branch {id} {SILENT}"));
                }
            }
            if figures != moved.1 {
                moved = (Instant::now(), figures);
            } else if moved.0.elapsed() >= STANDSTILL {
                return Err(unavailable(format!(
                    "nothing has moved for a minute. The dismissal of {} stands: see `launcher \
                     status`, and run this again{}",
                    name_branches(leaving.iter().copied()),
                    survey.troubles(|id| !dead.contains(&id))
                )));
            }
            sleep(PERIOD).await;
        }
    }
}
